// Package digest turns names into cache keys.
package digest

import (
	"crypto/sha256"
	"encoding/binary"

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
