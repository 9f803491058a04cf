package remote

// Deprecated: use Authorizer.
type Door = Authorizer

// Deprecated: use Grant.
type Stay = Grant

// Deprecated: use Credential.
type Pass = Credential

// Deprecated: use HostIsReadOnly.
func (f *Files) Lesser() bool { return f.HostIsReadOnly() }
