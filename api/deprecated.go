package api

// Deprecated: use Sidecar.
type Companion = Sidecar

// Deprecated: use Invalidation.
type Doubt = Invalidation

// Deprecated: use CacheMode.
type Care = CacheMode

// Deprecated: use NoInvalidation.
const NoDoubt = NoInvalidation

// Deprecated: use InvalidateStrict.
const DoubtStrict = InvalidateStrict

// Deprecated: use InvalidateAll.
const DoubtAll = InvalidateAll

// Deprecated: use AttrsChanged.
const Retouched = AttrsChanged

// Deprecated: use AutoResolved.
const Settled = AutoResolved

// Deprecated: use LostAndFound.
var Orphanage = LostAndFound

// Deprecated: use WithoutPlaceholders.
func (o Object) Proper() Object { return o.WithoutPlaceholders() }

// Deprecated: use WithPlaceholders.
func (o Object) Completed(donor Object) Object { return o.WithPlaceholders(donor) }

// Deprecated: use HasPlaceholders.
func (o *Object) HasStandIns() bool { return o.HasPlaceholders() }

// Deprecated: use Siblings.
func (o *Object) Sides() []*Content { return o.Siblings() }
