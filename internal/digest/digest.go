// Package digest turns names into cache keys.
package digest

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"

	"github.com/emberfs/emberfs/policy"
)

// Of returns the first 128 bits of the SHA-256 of the parts, each preceded by
// its length. Keys are stored, so this is a part of every format.
func Of(parts ...string) policy.Key {
	b := make([]byte, 0, 256)
	for _, part := range parts {
		b = append(binary.AppendUvarint(b, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(b)
	return policy.Key{Hi: binary.LittleEndian.Uint64(sum[:]), Lo: binary.LittleEndian.Uint64(sum[8:])}
}

// Spread mixes a key into 64 even bits, for tables in memory. The keys of a file's blocks differ only by one.
func Spread(key policy.Key) uint64 {
	high, low := bits.Mul64(key.Hi^key.Lo, 0x9e3779b97f4a7c15)
	high, low = bits.Mul64(high^low, 0xd6e8feb86659fd93)
	return high ^ low
}
