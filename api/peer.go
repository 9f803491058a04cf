package api

import (
	"context"

	"ficus/api/pb"
)

// Peer is another member's replica of one volume, as the exchange sees it.
type Peer interface {
	// Pull streams one snapshot: a header, batches of objects, and an end mark.
	// Empty replies may come first, while the peer finishes a merge.
	Pull(ctx context.Context, request *pb.PullRequest, receive func(*pb.PullReply) error) error
	// Fetch streams those of the blobs that the peer has intact, at most
	// MaxFetch. The bytes are unverified, and valid only during the call.
	Fetch(ctx context.Context, blobs []BlobID, receive func(BlobID, []byte) error) error
}

// Progress counts the work of a long operation. A total is 0 while unknown.
type Progress struct {
	Objects, TotalObjects int64
	Bytes, TotalBytes     int64
}

// Outcome says what a pull achieved.
type Outcome struct {
	Objects int64 // objects that the merge changed
	Bytes   int64 // content received
	Reports int   // members whose reports changed
	Total   bool  // all objects were compared, not only changed ones
	Missing int   // files whose bytes the peer could not give
	// Held lists paths where programs keep an older version in use.
	Held []string
	// NoRoom lists some of the missing files that do not fit the disk.
	NoRoom []string
}
