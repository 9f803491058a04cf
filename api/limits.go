package api

// Limits that every node enforces, on its users and on its peers.
const (
	MaxName       = 255     // bytes in a name, or in an extended attribute's name
	MaxTarget     = 4095    // bytes in a symlink's target
	MaxDepth      = 2048    // folders above a new folder
	MaxLinks      = 1000    // names that can be given to one file
	MaxFileSize   = 1 << 50 // bytes in a file
	MaxXattrValue = 64 << 10
	MaxXattrTotal = 256 << 10 // bytes in the names and values of one object
	MaxXattrs     = 1024      // extended attributes of one object
	MaxVersions   = 16384     // versions in one object, over all its records
	MaxBlob       = 128 << 10 // bytes in a chunk, or in a list of chunks
	MaxLevel      = 40        // height of a content tree
	MaxMessage    = 8 << 20   // bytes in one message between nodes
	MaxFetch      = 1 << 14   // blobs asked for in one call
	MaxMissing    = 1024      // versions listed as missing in a report
	MaxMembers    = 4096      // members of a volume, retired ones included
)
