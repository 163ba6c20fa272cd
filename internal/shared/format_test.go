package shared

import (
	"strings"
	"testing"

	"github.com/emberfs/emberfs/internal/doubles/redistest"
	"github.com/emberfs/emberfs/policy"
)

// Mounts of different releases share an engine: what fails here needs a new version in keyName.
func TestGoldenFormat(t *testing.T) {
	const name = "emberfs:1:{00c0ffee12345678:1a}:b"
	s := redistest.Start(t, redistest.Options{})
	m, key := open(t, s.URL(), ""), policy.Key{Hi: 0xc0ffee12345678, Lo: 0x1ab}
	m.hold([]policy.Key{key})
	if got := s.Client.Get(t.Context(), name).Val(); len(got) != 16 || !strings.HasPrefix(got, "embrleas") {
		t.Errorf("lease %q", got)
	}
	m.Store(key, [][]byte{[]byte("fra"), nil, []byte("mes")})
	must(t, m.Close())
	if got := s.Client.Get(t.Context(), name).Val(); got != "embrblck\x00\x00\x00\x00\x00\x00\x00\x06frames" {
		t.Errorf("entry %q", got)
	}
	if ttl := s.Client.TTL(t.Context(), name).Val(); ttl < entryTTL/2 {
		t.Errorf("the entry lives for %v", ttl)
	}
}

func FuzzHeader(f *testing.F) {
	for _, seed := range []string{"", leaseMagic + "12345678", entryMagic + "\x00\x00\x00\x00\x00\x00\x00\x06", entryMagic + "\xff\xff\xff\xff\xff\xff\xff\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		size := entrySize(header)
		if size != 0 && (size < headerSize || size > headerSize+maxStored || isLease(header) || string(appendEntry(nil, size-headerSize, nil)) != header) {
			t.Errorf("%q has size %d", header, size)
		}
	})
}
