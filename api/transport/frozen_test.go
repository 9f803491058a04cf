package transport

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"testing"

	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/api/transport/peerpb"
)

// These are the parts of protocol 1 that no .proto file describes, byte for byte.

func expectBytes(t *testing.T, what string, got []byte, want string) {
	t.Helper()
	if hex.EncodeToString(got) != want {
		t.Errorf("%s is %x, and was %s", what, got, want)
	}
}

func TestALinkBeginsAsInProtocol1(t *testing.T) {
	if dialerCalls != "ficus/1/call" || dialerServes != "ficus/1/serve" {
		t.Errorf("the ALPN names are %s and %s", dialerCalls, dialerServes)
	}
	expectBytes(t, "the preamble", must(binary.Append(nil, binary.BigEndian, preamble{1, 2, 7654})), "000000000000000100000000000000021de6")
}

func TestParcelsAreAsInProtocol1(t *testing.T) {
	client := start(t, &fake{
		blob: func(id api.BlobID) []byte { return bytes.Repeat([]byte{id.Hash[0]}, int(id.Level)+1) },
		pull: func(_ context.Context, send func(*pb.PullReply) error) error {
			return send(&pb.PullReply{Objects: [][]byte{{7}}})
		},
	}).remote(t).Link.client
	all := func(stream peerpb.Peer_FetchClient, err error) (data []byte) {
		for err == nil {
			var parcel *peerpb.Parcel
			if parcel, err = stream.Recv(); err == nil {
				data = append(data, must(proto.Marshal(parcel))...)
			}
		}
		if !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
		return data
	}
	// Each blob is asked for by 32 bytes of hash and one of level.
	asked := make([]byte, 66)
	asked[0], asked[33], asked[65] = 0xaa, 0xbb, 1
	expectBytes(t, "a parcel of blobs", all(client.Fetch(t.Context(), &peerpb.FetchCall{Blobs: asked})), "0a070001aa0102bbbb")
	expectBytes(t, "a parcel of records", all(client.Pull(t.Context(), &peerpb.PullCall{Request: &pb.PullRequest{}})), "0a03120107")
}
