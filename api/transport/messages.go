package transport

import (
	"ficus/api"
	"ficus/api/transport/peerpb"
	"ficus/vv"
)

// maxHeld bounds the paths listed in a pushed outcome.
const maxHeld = 1000

// decodeID reads an id. One of the wrong length reads as zeros, which name nothing.
func decodeID(data []byte) (id [16]byte) {
	if len(data) == len(id) {
		copy(id[:], data)
	}
	return id
}

func (r Route) encode() *peerpb.Route {
	return &peerpb.Route{Volume: r.Volume[:], Caller: uint64(r.Caller), Callee: uint64(r.Callee)}
}

func decodeRoute(r *peerpb.Route) Route {
	return Route{decodeID(r.GetVolume()), api.MemberID(r.GetCaller()), api.MemberID(r.GetCallee())}
}

func (g Greeting) encode() *peerpb.Greeting {
	return &peerpb.Greeting{Volume: g.Volume[:], Chain: g.Chain, Knowledge: g.Knowledge[:], Fresh: g.Fresh}
}

func decodeGreeting(g *peerpb.Greeting) Greeting {
	return Greeting{decodeID(g.GetVolume()), g.GetChain(), decodeID(g.GetKnowledge()), g.GetFresh()}
}

func (a JoinRequest) encode() *peerpb.Application {
	return &peerpb.Application{Volume: a.Volume[:], Secret: a.Secret[:], Name: []byte(a.Name), Addresses: a.Addresses}
}

func decodeJoinRequest(a *peerpb.Application) JoinRequest {
	return JoinRequest{decodeID(a.GetVolume()), decodeID(a.GetSecret()), string(a.GetName()), a.GetAddresses()}
}

func decodeNotice(n *peerpb.Notice) (Notice, error) {
	moved, err := vv.Patch(nil, n.GetMoved())
	if err != nil {
		return Notice{}, malformed("notice")
	}
	return Notice{moved, decodeID(n.GetKnowledge()), n.GetContent()}, nil
}

func encodeProgress(p api.Progress) *peerpb.Progress {
	return &peerpb.Progress{Objects: p.Objects, TotalObjects: p.TotalObjects, Bytes: p.Bytes, TotalBytes: p.TotalBytes}
}

func decodeProgress(p *peerpb.Progress) api.Progress {
	return api.Progress{Objects: p.GetObjects(), TotalObjects: p.GetTotalObjects(), Bytes: p.GetBytes(), TotalBytes: p.GetTotalBytes()}
}

func encodeOutcome(o api.Outcome) *peerpb.Outcome {
	encoded := &peerpb.Outcome{Objects: o.Objects, Bytes: o.Bytes, Reports: int32(o.Reports), Total: o.Total, Missing: int32(o.Missing)}
	for _, path := range o.Held[:min(len(o.Held), maxHeld)] {
		encoded.Held = append(encoded.Held, []byte(path))
	}
	for _, path := range o.NoRoom[:min(len(o.NoRoom), maxHeld)] {
		encoded.NoRoom = append(encoded.NoRoom, []byte(path))
	}
	return encoded
}

func decodeOutcome(o *peerpb.Outcome) api.Outcome {
	decoded := api.Outcome{Objects: o.GetObjects(), Bytes: o.GetBytes(), Reports: int(o.GetReports()), Total: o.GetTotal(), Missing: int(o.GetMissing())}
	for _, path := range o.GetHeld() {
		decoded.Held = append(decoded.Held, string(path))
	}
	for _, path := range o.GetNoRoom() {
		decoded.NoRoom = append(decoded.NoRoom, string(path))
	}
	return decoded
}
