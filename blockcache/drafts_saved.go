package blockcache

import (
	"encoding/binary"
	"slices"

	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/policy"
)

// A clean stop leaves the list of drafts on flash, for the next start to go on
// with. Format 1, whose number is in the key, is raw blocks with consecutive keys:
//
//	block  | run ... | zeros up to savedBlock |
//	run    | key 2×u64 | length u32 | count u32 | kind u8 |
const (
	savedBlock = 64 << 10
	savedRun   = 25
)

var le = binary.LittleEndian

func (c *Cache) savedDrafts() frame.Block {
	return frame.Block{Key: digest.Of("drafts 1", c.opts.Name), Length: savedBlock}
}

func (c *Cache) saveDrafts() {
	var all []byte
	for kind, runs := range c.drafts.runs {
		for _, r := range runs {
			all = le.AppendUint64(le.AppendUint64(all, r.Key.Hi), r.Key.Lo)
			all = append(le.AppendUint32(le.AppendUint32(all, uint32(r.Length)), uint32(r.count)), byte(kind))
		}
	}
	block := c.savedDrafts()
	for part := range slices.Chunk(all, savedBlock/savedRun*savedRun) {
		c.opts.Flash.Put(block.Key, block.Raw(append(part, make([]byte, savedBlock-len(part))...))...)
		block.Key.Lo++
	}
}

func (c *Cache) loadDrafts() {
	if c.opts.Codec == frame.None {
		return
	}
	for block := c.savedDrafts(); c.isOnFlash(block); block.Key.Lo++ {
		b := make([]byte, savedBlock)
		form := c.reread(block, b)
		if c.opts.Flash.Remove(block.Key); form == nil {
			continue
		}
		for form.release(); len(b) >= savedRun; b = b[savedRun:] {
			key := policy.Key{Hi: le.Uint64(b), Lo: le.Uint64(b[8:])}
			r, kind := draftRun{frame.Block{Key: key, Length: int(le.Uint32(b[16:]))}, int(le.Uint32(b[20:]))}, draftKind(b[24])
			if (kind == raw || kind == rough) && r.count > 0 && r.Length > 0 && r.Length <= c.opts.BlockSize {
				c.drafts.addRun(r, kind)
			}
		}
	}
}
