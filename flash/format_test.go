package flash

import (
	"bytes"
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
	g := orderedSegment{Segment: policy.Segment{ID: 3, Class: 1}}
	g.addRank(policy.Object{Offset: 4096, Rank: 9})
	seed := encodeOrder([]orderedSegment{g, {}})
	f.Add(seed[:len(seed)-sumSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		file := le.AppendUint64(bytes.Clone(body), xxhash.Sum64(body))
		order := parseOrder(file)
		if order != nil && !bytes.Equal(encodeOrder(order), file) {
			t.Fatal("the file does not come back as it was")
		}
		for _, o := range order {
			o.applyRanks(make([]policy.Object, 1))
		}
	})
}
