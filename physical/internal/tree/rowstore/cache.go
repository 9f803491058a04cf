package rowstore

import "ficus/api"

// cacheGeneration is about 12 MiB of decoded rows.
const cacheGeneration = 14 << 10

const cachedBuckets = 4096

// rowCache keeps decoded rows in two generations, and forgets the older one when
// the newer is full. Within a transaction, an id always gives the same *Row.
type rowCache struct {
	young, old map[api.ObjectID]*Row
	// buckets caches committed buckets, even empty ones, because a name is used in bursts.
	buckets map[api.Place]Bucket
}

func (c *rowCache) putBucket(at api.Place, s Bucket) {
	if c.buckets == nil || len(c.buckets) >= cachedBuckets {
		c.buckets = make(map[api.Place]Bucket, 16)
	}
	c.buckets[at] = s
}

func (c *rowCache) get(id api.ObjectID) *Row {
	row := c.young[id]
	if row == nil {
		if row = c.old[id]; row != nil {
			c.put(row)
		}
	}
	return row
}

func (c *rowCache) put(row *Row) {
	if c.young == nil {
		c.young = map[api.ObjectID]*Row{}
	}
	c.young[row.ID()] = row
}

func (c *rowCache) forget(id api.ObjectID) {
	delete(c.young, id)
	delete(c.old, id)
}

// trim may be called only while nobody holds a *Row that they will change.
func (c *rowCache) trim() {
	if len(c.young) > cacheGeneration {
		c.young, c.old = nil, c.young
	}
}
