package flash

import (
	"sync/atomic"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/disktest"
)

func TestNewEntriesGetRoomThoughAllOthersAreInUse(t *testing.T) {
	const size, count = 4 * mib, 120
	const mostWritten = 2*size + (reinsertsPerByte+2)*count*entrySize
	for _, name := range policies {
		t.Run(name, func(t *testing.T) {
			var store atomic.Pointer[Store]
			o := options(t.TempDir(), size)
			o.Policy, o.SegmentSize = name, 256<<10
			// Whenever the reclaimer reads, readers have used everything again. They give up if that has no end.
			o.Open = disktest.New(1, func(op disktest.Op) {
				if s := store.Load(); !op.Write && s != nil && s.Stats().WrittenBytes <= mostWritten {
					for i := range 2 * count {
						s.Hit(key(i / 2))
					}
				}
			}).Open
			s, err := Open(o)
			must(t, err)
			defer func() { must(t, s.Close()) }()
			store.Store(s)
			for i := range count {
				fill(t, s, i, i+1)
				s.Hit(key(i))
				s.Hit(key(i))
			}
			if written := s.Stats().WrittenBytes; written > mostWritten {
				t.Errorf("%d bytes were written for %d put", written, count*entrySize)
			}
		})
	}
}
