package blockcache

import (
	"encoding/binary"
	"slices"

	"github.com/emberfs/emberfs/internal/digest"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/policy"
)

// A clean stop leaves the list of deferred blocks on flash, for the next start to
// go on with. Format 1, whose number is in the key, is raw blocks with consecutive keys:
//
//	block  | run ... | zeros up to savedBlock |
//	run    | key 2×u64 | length u32 | count u32 | kind u8 |
//
// The kind is 1 or 2, and means nothing: a block's own header says how it is encoded.
const (
	savedBlock = 64 << 10
	savedRun   = 25
)

var le = binary.LittleEndian

// savedDeferred returns the list's first block. The name is that of any source, whose next start takes up the whole list.
func savedDeferred(name string) frame.Block {
	return frame.Block{Key: digest.Of("drafts 1", name), Length: savedBlock}
}

func (c *common) saveDeferred(name string) {
	var all []byte
	for _, r := range c.deferred.runs {
		all = le.AppendUint64(le.AppendUint64(all, r.Key.Hi), r.Key.Lo)
		all = append(le.AppendUint32(le.AppendUint32(all, uint32(r.Length)), uint32(r.count)), 1)
	}
	block := savedDeferred(name)
	for part := range slices.Chunk(all, savedBlock/savedRun*savedRun) {
		c.opts.Flash.Put(block.Key, block.Raw(append(part, make([]byte, savedBlock-len(part))...))...)
		block.Key.Lo++
	}
}

func (c *common) loadDeferred(name string) {
	if c.opts.Codec == frame.None {
		return
	}
	for block := savedDeferred(name); c.isOnFlash(block); block.Key.Lo++ {
		b := make([]byte, savedBlock)
		saved := c.reread(block, b)
		c.opts.Flash.Remove(block.Key)
		if saved == nil {
			continue
		}
		saved.release()
		for ; len(b) >= savedRun; b = b[savedRun:] {
			key := policy.Key{Hi: le.Uint64(b), Lo: le.Uint64(b[8:])}
			r := blockRun{frame.Block{Key: key, Length: int(le.Uint32(b[16:]))}, int(le.Uint32(b[20:]))}
			if r.count > 0 && r.Length > 0 && r.Length <= c.opts.BlockSize {
				c.deferred.add(r)
			}
		}
	}
}
