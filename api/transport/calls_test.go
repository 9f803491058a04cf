package transport

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"ficus/api"
	"ficus/api/pb"
	"ficus/api/transport/peerpb"
)

type sender = func(*pb.PullReply) error

func TestErrorsSurviveTheTrip(t *testing.T) {
	err := pullAll(t, start(t, &fake{pull: func(context.Context, sender) error {
		return fmt.Errorf("file \x1b[2J\xff: %w", api.ErrNoSpace)
	}}).remote(t))
	if !errors.Is(err, api.ErrNoSpace) || IsRefusal(err) || strings.Contains(err.Error(), "\x1b") {
		t.Errorf("a failure arrives as %q", err)
	}
	refused := pullAll(t, start(t, &fake{refuse: api.ErrRetired}).remote(t))
	if !errors.Is(refused, api.ErrRetired) || !IsRefusal(refused) {
		t.Errorf("a refusal arrives as %q", refused)
	}
	err = pullAll(t, start(t, &fake{pull: func(context.Context, sender) error { return refused }}).remote(t))
	if err == nil || IsRefusal(err) {
		t.Errorf("a refusal that the callee met elsewhere arrives as %q, a refusal of the caller", err)
	}
}

func TestPanicFailsOnlyItsCall(t *testing.T) {
	remote := start(t, &fake{pull: func(context.Context, sender) error { panic("bug") }}).remote(t)
	if err := pullAll(t, remote); err == nil || !strings.Contains(err.Error(), "internal error") {
		t.Errorf("got %v", err)
	}
	must(remote.Link.Hello(t.Context(), Greeting{}))
}

func TestFetchDeliversWhatThePeerHas(t *testing.T) {
	random, text := noise(api.MaxBlob), bytes.Repeat([]byte("compressible "), api.MaxBlob/13)
	content := func(blob api.BlobID) []byte {
		size := int(blob.Hash[0]) * 500
		return [][]byte{random[:size], text[:size], nil}[blob.Level]
	}
	remote := start(t, &fake{blob: content}).remote(t)
	count := 0
	err := remote.Fetch(t.Context(), blobIDs(300), func(blob api.BlobID, data []byte) error {
		if count++; !bytes.Equal(data, content(blob)) {
			return fmt.Errorf("blob %v differs", blob)
		}
		return nil
	})
	if err != nil || count != 200 {
		t.Errorf("got %d blobs, %v", count, err)
	}
	if err := remote.Fetch(t.Context(), blobIDs(9), func(api.BlobID, []byte) error { return io.ErrClosedPipe }); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("the receiver's error comes back as %v", err)
	}
	if err := remote.Fetch(t.Context(), blobIDs(api.MaxFetch+1), nil); !errors.Is(err, api.ErrTooBig) {
		t.Errorf("too many blobs give %v", err)
	}
}

func TestHungCallIsCut(t *testing.T) {
	remote := start(t, &fake{pull: func(ctx context.Context, _ sender) error {
		<-ctx.Done()
		return ctx.Err()
	}}).remote(t)
	remote.Patience = 50 * time.Millisecond
	if err := pullAll(t, remote); !errors.Is(err, errStalled) {
		t.Errorf("got %v", err)
	}
}

func TestWatchdogTellsSlowFromTrickling(t *testing.T) {
	for _, c := range []struct {
		rate     int64 // bytes a second
		cutAfter time.Duration
	}{{0, LongTimeout}, {minBytesPerSecond / 2, LongTimeout}, {2 * minBytesPerSecond, maxExtensions * LongTimeout}} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancelCause(t.Context())
			var moved atomic.Int64
			began := time.Now()
			err := watchdog{LongTimeout, &moved, cancel}.wait(func() error {
				for ; ctx.Err() == nil; synctest.Wait() {
					moved.Add(c.rate)
					time.Sleep(time.Second)
				}
				return context.Cause(ctx)
			})
			if took := time.Since(began); took != c.cutAfter || !errors.Is(err, errStalled) {
				t.Errorf("at %d B/s: %v after %v", c.rate, err, took)
			}
		})
	}
}

func TestHandlerCanCutACallerThatDoesNotRead(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	reply := &pb.PullReply{Objects: [][]byte{noise(1 << 20)}}
	ended := make(chan struct{})
	remote := start(t, &fake{cancel: ctx, pull: func(_ context.Context, send sender) error {
		defer close(ended)
		for sent := 0; ; sent += 1 << 20 {
			if sent == replyWindow {
				time.AfterFunc(100*time.Millisecond, cancel)
			}
			if err := send(reply); err != nil {
				return err
			}
		}
	}}).remote(t)
	err := remote.Pull(t.Context(), &pb.PullRequest{}, func(*pb.PullReply) error {
		await(t, "the blocked send to end", ended)
		return nil
	})
	if !errors.Is(err, api.ErrUnreachable) {
		t.Errorf("the caller got %v", err)
	}
}

func TestCompressionFollowsTheLink(t *testing.T) {
	text := bytes.Repeat([]byte("compressible "), 50000)
	for _, c := range []struct {
		name   string
		data   []byte
		wait   time.Duration
		packed bool
	}{{"slow link", text, 10 * time.Millisecond, true}, {"fast link", text, 0, false}, {"noise", noise(len(text)), 10 * time.Millisecond, false}} {
		synctest.Test(t, func(t *testing.T) {
			p := compressor{credit: -time.Millisecond}
			var packed bool
			for range 3 {
				body := bytes.Clone(c.data)
				_ = p.send(&body, func(sent *parcel) error {
					packed = sent.field == s2Field
					time.Sleep(c.wait)
					return nil
				})
			}
			if packed != c.packed {
				t.Errorf("%s: compressed is %v", c.name, packed)
			}
		})
	}
}

func openParcel(wire []byte, use func([]byte) error) error {
	var p parcel
	if err := newCodec().Unmarshal(mem.BufferSlice{mem.SliceBuffer(wire)}, &p); err != nil {
		return err
	}
	return p.open(use)
}

func TestCompressedBombIsRefused(t *testing.T) {
	bomb := must(proto.Marshal(&peerpb.Parcel{Body: &peerpb.Parcel_S2{S2: binary.AppendUvarint(nil, 1<<30)}}))
	if err := openParcel(bomb, nil); !errors.Is(err, api.ErrTooBig) {
		t.Errorf("got %v", err)
	}
}

func FuzzParcelOfBlobs(f *testing.F) {
	f.Add([]byte{0x0a, 3, 0, 1, 'x'})
	f.Add([]byte{0x12, 5, 3, 8, 1, 1, 'x'})
	f.Fuzz(func(t *testing.T, wire []byte) {
		count := 0
		batches := unbatcher{asked: blobIDs(2), receive: func(api.BlobID, []byte) error {
			count++
			return nil
		}}
		if err := openParcel(wire, batches.read); count > 2 || err == nil && (count == 0 || proto.Unmarshal(wire, &peerpb.Parcel{}) != nil) {
			t.Errorf("took %d blobs, %v", count, err)
		}
	})
}

// delayed returns an address that leads to f, with a delay each way.
func delayed(b *testing.B, f *fake, delay time.Duration) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	b.Cleanup(func() { _ = listener.Close() })
	relay := func(from, to net.Conn) {
		queue := make(chan func(), 1<<12)
		defer close(queue)
		go func() {
			for deliver := range queue {
				deliver()
			}
			_ = to.Close()
		}()
		buffer := make([]byte, 256<<10)
		for n, err := from.Read(buffer); err == nil; n, err = from.Read(buffer) {
			data, due := bytes.Clone(buffer[:n]), time.Now().Add(delay)
			queue <- func() {
				time.Sleep(time.Until(due))
				_, _ = to.Write(data)
			}
		}
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far := must(net.Dial("tcp", f.Address().String()))
			go relay(near, far)
			go relay(far, near)
		}
	}()
	return listener.Addr().String()
}

func BenchmarkFetch(b *testing.B) {
	for _, c := range []struct {
		name        string
		count, size int
		roundTrip   time.Duration
	}{{"1GiB", 1 << 14, 64 << 10, 0}, {"11500Small", 11500, 10 << 10, 0}, {"128MiBAt120ms", 2048, 64 << 10, 120 * time.Millisecond}} {
		b.Run(c.name, func(b *testing.B) {
			pool := noise(256 * c.size)
			server := start(b, &fake{blob: func(blob api.BlobID) []byte { return pool[int(blob.Hash[0])*c.size:][:c.size] }})
			address := server.Address().String()
			if c.roundTrip > 0 {
				address = delayed(b, server, c.roundTrip/2)
			}
			remote, blobs := server.remote(b, address), blobIDs(c.count)
			b.SetBytes(int64(c.count * c.size))
			b.ReportAllocs()
			for b.Loop() {
				if err := remote.Fetch(b.Context(), blobs, func(api.BlobID, []byte) error { return nil }); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
