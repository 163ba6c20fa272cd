package shared

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/emberfs/emberfs/policy"
)

// A block has one string in the engine, named
//
//	emberfs:1:{HI:GROUP}:N
//
// where 1 is the version of this format and of the frames inside, HI is
// Key.Hi, GROUP is Key.Lo/16 and N is Key.Lo%16, all in hexadecimal. The braces
// are a Cluster hash tag: 16 neighbours share a node, so a run is one or two
// pipelines. The string is either the entry or a lease on fetching it:
//
//	entry: | "embrblck" | length (8, big-endian) | stored block (length) |
//	lease: | "embrleas" | holder (8)             |
//
// Writing the entry thus frees the lease in the same step, and the first 16
// bytes tell a reader whether to wait or how much room to set aside. There is
// no checksum here: the stored block has its own, bound to its key.
const (
	entryMagic = "embrblck"
	leaseMagic = "embrleas"
	headerSize = 16

	maxStored = 4<<20 + 256<<10 // the largest block, and ample room for its frame headers
)

func keyName(k policy.Key) string {
	return fmt.Sprintf("emberfs:1:{%016x:%x}:%x", k.Hi, k.Lo/16, k.Lo%16)
}

// newLeaseValue returns the string that one mount puts in all its leases.
func newLeaseValue() string {
	holder := make([]byte, headerSize-len(leaseMagic))
	_, _ = rand.Read(holder) // never fails
	return leaseMagic + string(holder)
}

func isLease(header string) bool {
	return len(header) == headerSize && strings.HasPrefix(header, leaseMagic)
}

// appendEntry appends the entry for a stored block that comes in parts of size bytes in all.
func appendEntry(dst []byte, size int, parts [][]byte) []byte {
	dst = binary.BigEndian.AppendUint64(append(dst, entryMagic...), uint64(size))
	for _, part := range parts {
		dst = append(dst, part...)
	}
	return dst
}

// entrySize returns the size of the whole entry that starts with header, or 0 if it starts none.
func entrySize(header string) int {
	if len(header) != headerSize || !strings.HasPrefix(header, entryMagic) {
		return 0
	}
	length := binary.BigEndian.Uint64([]byte(header[len(entryMagic):]))
	if length > maxStored {
		return 0
	}
	return headerSize + int(length)
}
