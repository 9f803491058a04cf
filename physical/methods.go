package physical

import (
	"context"

	"ficus/api"
	"ficus/vv"
)

// This file lists the methods that a Replica and a Store take from the internal packages.
// Each is documented where it is implemented.

// treeAccess finds and changes files. See core.Replica.
type treeAccess interface {
	api.Files
	Outside() api.Files
	Put(at api.Place, spec api.Spec, data api.Ref, mtime api.Time, xattrs map[string][]byte) (api.Stat, error)
	Find(path string) (at api.Place, stat api.Stat, err error)
	MakeFolder(path string) (id api.ObjectID, created bool, err error)
	PathOf(id api.ObjectID) (path string, err error)
	Steps(at api.Place, isDir bool) (path []api.Step, err error)
	Whereabouts(id api.ObjectID) (w Whereabouts, err error)
	GraftPoints() (ids []api.ObjectID, err error)
	IsLocal(id api.ObjectID) (local bool)
	IsOpen(at api.Place) (open bool)
	IsDrafted(id api.ObjectID) (drafted bool)
	Seal() error
	Withheld() (paths []string, err error)
	Publish() error
}

// conflicts lists and resolves conflicts. See core.Replica.
type conflicts interface {
	Conflicts() (conflicts []api.Conflict, err error)
	Conflict(at api.Place) (conflict api.Conflict, err error)
	CountConflicts() (conflicts int, err error)
	Versions(at api.Place) (versions []api.Version, err error)
	Resolve(at api.Place, resolution api.Resolution) error
	Show(at api.Place, version api.Version) error
	UnitSide(at api.Place, side vv.Stamp, all bool) (entries []api.UnitEntry, err error)
}

// volumeState is what a replica knows of itself, its members and their rules. See core.Replica.
type volumeState interface {
	api.Registry
	QueueSetting(key string, value []byte) error
	SetSelf(id api.MemberID) error
	Hook(change func(*Hooks))
	Status() Status
	CachedStatus() Status
	Size() int64
	Cached() int64
	OnDemand() bool
	BecomeOnDemand() error
	Rules() (api.Ledger, <-chan struct{})
	Placement() api.Placement
	SetLedger(changes map[string]string) error
	SetProfile(change func(*api.Profile)) error
	Notes() (notes map[string]string, err error)
	SetNotes(notes map[string]string) error
	ChangedSince(known vv.Vector) ([]api.ObjectID, error)
	Touches(ids ...api.ObjectID) (touches []Touch, err error)
	Unshown() (touches []Touch, err error)
	Events(after api.EventID, visit func(api.Event) bool) error
	LastEvent() (api.EventID, <-chan struct{})
	Recall(version vv.Stamp) (api.Object, error)
}

// contents opens the bytes of versions. See fetch.Fetcher.
type contents interface {
	Content(data api.Ref) *Content
	ContentFrom(data api.Ref, fetch Fetch) *Content
}

// exchanges sends and receives records and content. See exchange.Exchange.
type exchanges interface {
	Snapshot() (*Snapshot, error)
	SendBlobs(ctx context.Context, ids []api.BlobID, send func(api.BlobID, []byte) error) error
	Stage(from api.MemberID) (*Stage, error)
	Intake() *Intake
	Merge(stage *Stage, merge Merge) (changed int64, err error)
	Recover(describe func(note []byte) (Merge, error)) error
	AwaitMerge()
	Collect(stable vv.Vector) (collected int64, err error)
	Fill(ctx context.Context, progress func(api.Progress)) error
	FillFrom(ctx context.Context, versions []api.Content, fetch Fetch, progress func(bytes int64)) error
}

// surveys visits files with what decides their placement. See inventory.Inventory.
type surveys interface {
	Survey(ctx context.Context, id api.ObjectID, visit func(*Placed)) error
	SurveyChanged(known vv.Vector, limit int, visit func(*Placed)) (whole bool, err error)
}

// checks finds and heals damage. See fsck.Checker.
type checks interface {
	Check(ctx context.Context, progress func(api.Progress)) (*Findings, error)
	Heal(ctx context.Context, found *Findings, progress func(api.Progress)) (*Findings, error)
	HealFrom(ctx context.Context, fetch Fetch) error
}

// evictions keeps an on-demand replica within its quota. See ondemand.Manager.
type evictions interface {
	Pins() (paths []string, err error)
	Pin(id api.ObjectID) error
	Unpin(at api.Place) (found bool, err error)
	Holding(id api.ObjectID) (h Holding, err error)
	Unstored(versions []vv.Stamp) ([]vv.Stamp, error)
	Evict(ctx context.Context, id api.ObjectID, safe Safe) (done Eviction, err error)
	Trim(ctx context.Context, share int64, safe Safe) (err error)
	OverQuota() bool
}

// nodeSettings apply to all of a node's replicas. See settings.Node.
type nodeSettings interface {
	Setting(key string) ([]byte, error)
	SetSetting(key string, value []byte) error
	QueueSetting(key string, value []byte) error
	Quota() (int64, error)
	HasQuota() (bool, error)
	SetQuota(bytes int64) error
	Retention() (Retention, error)
}
