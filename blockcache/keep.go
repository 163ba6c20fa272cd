package blockcache

import (
	"github.com/emberfs/emberfs/flash"
)

// keepLater takes over flights whose blocks have been fetched. A block holds
// its place in staging until it is kept, so when the disk falls behind,
// read-ahead finds less room and slows down.
func (c *Cache) keepLater(run []*flight) {
	if len(run) > 0 {
		c.goroutines.Go(func() { c.keep(run) })
	}
}

func (c *Cache) keep(run []*flight) {
	keeper := c.pack(run)
	defer func() { c.packing.keepers <- keeper }()
	for _, f := range run {
		if c.opts.Shared != nil && !f.content.stored { // a stored form came from there
			c.opts.Shared.Store(f.Key, f.form.parts())
		}
	}
	c.offer(run)
}

// offer gives the tiers their choice of flights that have a form, and ends the
// caller's holds. A guess takes only free room: it displaces nothing until it is wanted.
func (c *Cache) offer(run []*flight) {
	for len(run) > 0 {
		wanted := make([]bool, len(run))
		c.staging.mu.Lock()
		for i, f := range run {
			wanted[i] = f.wanted
		}
		c.staging.unlock()

		c.offerFlash(run, wanted)
		owed := make([]bool, len(run))
		for i, f := range run {
			if f.askedFlash && c.suitsRAM(f) {
				f.inRAM = c.ram.offer(f.form, wanted[i])
			}
			owed[i] = !wanted[i] && (!f.askedFlash || c.suitsRAM(f) && !f.inRAM)
			if f.draft != finished && (f.onFlash || f.inRAM) {
				c.drafts.add(f.Block, f.draft)
				f.draft = finished
			}
		}
		run = c.settle(run, owed)
	}
}

func (c *Cache) offerFlash(run []*flight, wanted []bool) {
	var entries []flash.Entry
	var admitted []*flight
	free := c.opts.Flash.Free()
	for i, f := range run {
		size := f.form.storedSize()
		if free -= int64(size); f.askedFlash || !wanted[i] && free < 0 && c.opts.Flash != nil {
			continue
		}
		if f.askedFlash = true; f.purpose == forWarming || c.opts.Flash.Admit(f.Key, size) {
			entries, admitted = append(entries, flash.Entry{Key: f.Key, Parts: f.form.parts()}), append(admitted, f)
		}
	}
	if len(entries) > 0 {
		c.opts.Flash.PutRun(entries)
	}
	for i, f := range admitted {
		f.onFlash = entries[i].Kept
	}
}

// suitsRAM reports whether to offer the RAM tier a block. What is fetched in
// bulk, or for a stream that is too long for the tier, would only pass through,
// so that is left to flash.
func (c *Cache) suitsRAM(f *flight) bool {
	passing := f.purpose == forLater || f.purpose == forSoon && f.file.size > c.opts.RAMSize
	return c.opts.RAMSize > 0 && f.purpose != forWarming && (!passing || !f.onFlash)
}

// settle ends the holds on flights that have been offered, and returns those that are to be offered again.
func (c *Cache) settle(run []*flight, owed []bool) (again []*flight) {
	s := &c.staging
	s.mu.Lock()
	defer s.unlock()
	for i, f := range run {
		switch {
		case f.evicted:
			c.ram.remove(f.Key)
			c.opts.Flash.Remove(f.Key)
		case owed[i] && f.wanted: // its reader came just now
			again = append(again, f)
			continue
		}
		f.formSize, f.kept, f.owed = f.form.storedSize(), f.onFlash || f.inRAM, owed[i]
		if f.owed && !f.wanted { // it is the form that has to wait
			f.content, f.form = f.form, f.content
		}
		f.form.release()
		charge := f.content.buffer.Cost() + flightOverhead
		s.used += charge - f.charge
		f.charge, f.form = charge, nil
		for ; f.untraced > 0; f.untraced-- {
			c.trace.record(f.Key, f.formSize)
		}
		close(f.settled)
		s.release(f)
	}
	return again
}
