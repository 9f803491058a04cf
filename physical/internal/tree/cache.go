package tree

import "ficus/api"

// cacheGeneration is about 12 MiB of decoded rows.
const cacheGeneration = 14 << 10

const cachedSlots = 4096

// rowCache keeps decoded rows in two generations, and forgets the older one when
// the newer is full. Within a transaction, an id always gives the same *Row.
type rowCache struct {
	young, old map[api.ObjectID]*Row
	// slots has committed slots, empty ones too: a name is used in bursts.
	slots map[api.Place]slot
}

func (c *rowCache) putSlot(at api.Place, s slot) {
	if c.slots == nil || len(c.slots) >= cachedSlots {
		c.slots = make(map[api.Place]slot, 16)
	}
	c.slots[at] = s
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
