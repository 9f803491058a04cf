package api

// Op names a method of Files or File. The numbers are part of the wire format.
type Op uint8

// The methods of Files, and from OpRead on those of File.
const (
	OpLookup Op = iota
	OpStat
	OpReadDir
	OpCreate
	OpCreateFile
	OpOpen
	OpLink
	OpUnlink
	OpRmdir
	OpRename
	OpSetAttr
	OpXattr
	OpListXattrs
	OpSetXattr
	OpRemoveXattr
	OpSync
	OpSpace
	OpRead
	OpWrite
	OpTruncate
	OpZero
	OpClone
	OpNext
	OpFileStat
	OpFileSetAttr
	OpFlush
	OpFileSync
	OpClose
	// Ops is how many there are.
	Ops
)

var opNames = [Ops]string{
	"lookup", "stat", "readdir", "create", "createfile", "open", "link", "unlink", "rmdir", "rename", "setattr",
	"xattr", "listxattrs", "setxattr", "removexattr", "sync", "space",
	"read", "write", "truncate", "zero", "clone", "next", "fstat", "fsetattr", "flush", "fsync", "close",
}

func (op Op) String() string { return opNames[op] }

// Changes reports whether the operation alters the volume. Opening for writing
// does not yet.
func (op Op) Changes() bool {
	switch op {
	case OpCreate, OpCreateFile, OpLink, OpUnlink, OpRmdir, OpRename, OpSetAttr, OpSetXattr, OpRemoveXattr,
		OpWrite, OpTruncate, OpZero, OpClone, OpFileSetAttr:
		return true
	}
	return false
}
