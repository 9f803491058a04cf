package api

// Error is a kind of failure. Layers wrap one with fmt.Errorf and %w; the edges
// (errnos, gRPC codes, exit statuses) find it with errors.Is or errors.As.
type Error string

func (e Error) Error() string { return string(e) }

// The kinds of failure.
const (
	ErrNotFound    Error = "no such file or folder"
	ErrExists      Error = "already exists"
	ErrNotDir      Error = "not a folder"
	ErrIsDir       Error = "is a folder"
	ErrNotEmpty    Error = "folder is not empty"
	ErrInvalid     Error = "invalid"
	ErrNameTooLong Error = "name is too long"
	ErrTooBig      Error = "too large"
	ErrTooManyLink Error = "too many links"
	ErrNoAttr      Error = "no such attribute"
	ErrNoData      Error = "no data past this offset"
	ErrBusy        Error = "in use"
	ErrStale       Error = "replaced by a newer version"
	ErrReadOnly    Error = "this replica is read-only"
	ErrNoSpace     Error = "the disk is full"
	ErrDamaged     Error = "stored data is damaged"
	ErrAbsent      Error = "content is not stored here"
	ErrClosed      Error = "closed"
	ErrNewerFormat Error = "written by a newer Ficus"
	ErrDenied      Error = "not permitted"
	ErrRetired     Error = "retired from the volume"
	ErrUnreachable Error = "out of reach"
	ErrConflict    Error = "a conflict needs a person"
)
