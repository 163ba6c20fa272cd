package flash

import (
	"bytes"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/emberfs/emberfs/policy"
)

// The fuzzer cannot guess a sum, so both targets add the right ones.

func FuzzParseIndex(f *testing.F) {
	f.Add(indexRecord{key(1), 0, 100}.appendTo(nil)[:recordSize-sumSize], int64(100))
	f.Add(make([]byte, 3*(recordSize-sumSize)), int64(0))
	f.Fuzz(func(t *testing.T, records []byte, dataSize int64) {
		var index []byte
		for ; len(records) >= recordSize-sumSize; records = records[recordSize-sumSize:] {
			record := records[:recordSize-sumSize]
			index = le.AppendUint64(append(index, record...), xxhash.Sum64(record))
		}
		objects, _ := parseIndex(append(index, records...), dataSize)
		for _, o := range objects {
			if o.Size == 0 || int64(o.Offset)+int64(o.Size) > dataSize ||
				!bytes.Contains(index, indexRecord{o.Key, o.Offset, o.Size}.appendTo(nil)) {
				t.Fatalf("%+v in a segment of %d bytes", o, dataSize)
			}
		}
	})
}

func FuzzParseOrder(f *testing.F) {
	ranked := slices.Values([]policy.Object{{Offset: 4096, Rank: 9}})
	f.Add(appendOrdered(appendOrdered(nil, policy.Segment{ID: 3, Class: 1}, ranked), policy.Segment{}, ranked))
	f.Fuzz(func(t *testing.T, body []byte) {
		file := le.AppendUint64(bytes.Clone(body), xxhash.Sum64(body))
		order := parseOrder(bytes.NewReader(file), int64(len(file)))
		var again []byte
		for _, o := range order {
			ranks := file[o.ranksAt:][:o.ranksSize]
			applyRanks(make([]policy.Object, 1), ranks)
			again = append(le.AppendUint32(again, uint32(o.ID)), o.Class)
			again = append(le.AppendUint32(again, uint32(len(ranks)/rankSize)), ranks...)
		}
		if order != nil && !bytes.Equal(again, body) {
			t.Fatal("the file does not come back as it was")
		}
	})
}

func FuzzParsePins(f *testing.F) {
	seed := encodePins([]PinnedPath{{"source", "a/b"}, {"", ""}})
	f.Add(seed[:len(seed)-sumSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		file := le.AppendUint64(bytes.Clone(body), xxhash.Sum64(body))
		if list, ok := parsePins(file); ok && !bytes.Equal(encodePins(list), file) {
			t.Fatal("the file does not come back as it was")
		}
	})
}
