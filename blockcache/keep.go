package blockcache

import "github.com/emberfs/emberfs/flash"

// An offer is a block in the state storing, as the goroutine that stores it sees it.
type offer struct {
	*load            // held
	encoded *content // the block as the tiers are to hold it; held
	claimed bool     // so it may displace other blocks
	taken   tierSet
	noRoom  bool // a tier could have taken it only by displacing others
}

// keepLater takes over loads whose blocks have been fetched. A block holds its
// in-flight buffer until it is stored, so when the disk falls behind,
// read-ahead finds less room and slows down.
func (c *Cache) keepLater(run []*load) {
	if len(run) > 0 {
		c.goroutines.Go(func() { c.keep(run) })
	}
}

func (c *Cache) keep(run []*load) {
	offers, release := c.encode(run)
	defer release()
	for _, o := range offers {
		if c.opts.Shared != nil && !o.content.isEncoded { // a block that arrived encoded came from the shared tier
			c.opts.Shared.Store(o.Key, o.encoded.parts())
		}
	}
	c.offer(offers)
}

// offer gives the tiers their choice of blocks, and ends the caller's holds. A
// prefetch takes only free room: it displaces nothing until a reader claims it.
func (c *Cache) offer(offers []offer) {
	for len(offers) > 0 {
		c.inFlight.mu.Lock()
		for i := range offers {
			offers[i].claimed, offers[i].noRoom = offers[i].claims > 0, false
		}
		c.inFlight.unlock()

		c.offerFlash(offers)
		for i := range offers {
			o := &offers[i]
			if !o.noRoom && c.suitsRAM(o) {
				if c.ram.offer(o.encoded, o.claimed) {
					o.taken |= setOf(inRAM)
				} else {
					o.noRoom = !o.claimed
				}
			}
			if o.deferred && o.taken != 0 {
				c.deferred.add(blockRun{o.Block, 1})
				o.deferred = false
			}
		}
		offers = c.conclude(offers)
	}
}

func (c *Cache) offerFlash(offers []offer) {
	if c.opts.Flash == nil {
		return
	}
	var entries []flash.Entry
	var admitted []*offer
	free := c.opts.Flash.Free()
	for i := range offers {
		o := &offers[i]
		if o.taken.has(onFlash) {
			continue
		}
		size := o.encoded.storedSize()
		free -= int64(size)
		o.noRoom = free < 0 && !o.claimed
		if !o.noRoom && (o.purpose == forWarming || c.opts.Flash.Admit(o.Key, size)) {
			entries, admitted = append(entries, flash.Entry{Key: o.Key, Parts: o.encoded.parts()}), append(admitted, o)
		}
	}
	c.opts.Flash.PutRun(entries)
	for i, o := range admitted {
		if entries[i].Kept {
			o.taken |= setOf(onFlash)
		}
	}
}

// suitsRAM reports whether to offer the RAM tier a block. A prefetched one is left
// to flash until it is read again, in a file that the tier could hold. The kernel's
// page cache is about to have it too, and touching fresh memory costs more
// processor time than all the rest of a load.
func (c *Cache) suitsRAM(o *offer) bool {
	readOnce := o.purpose.isPrefetch() && (!o.readBefore || o.file.size > c.opts.RAMSize)
	return c.opts.RAMSize > 0 && o.purpose != forWarming && (!readOnce || !o.taken.has(onFlash))
}

// conclude takes loads out of the state storing. It returns those that are to be offered again.
func (c *Cache) conclude(offers []offer) (again []offer) {
	t := &c.inFlight
	t.mu.Lock()
	defer t.unlock()
	for _, o := range offers {
		l := o.load
		l.keptIn, l.encodedSize = o.taken, o.encoded.storedSize()
		switch {
		case !t.has(l): // Evict came in between
			c.ram.remove(l.Key)
			c.opts.Flash.Remove(l.Key)
			l.state = done
		case o.noRoom && l.claims > 0: // its reader came just now
			again = append(again, o)
			continue
		case o.noRoom: // the encoded block waits, as that is what will be offered
			l.state, l.content, o.encoded = parked, o.encoded, l.content
		default:
			l.state = done
		}
		o.encoded.release()
		charge := l.content.buffer.Cost() + loadOverhead
		t.account(l, charge-l.charge)
		l.charge = charge
		for ; l.untraced > 0; l.untraced-- {
			c.trace.record(l.Key, l.encodedSize)
		}
		close(l.stored)
		t.release(l)
	}
	return again
}
