package snapshot

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emberfs/emberfs/backing"
)

var writeGolden = flag.String("write-golden", "", "write the sample snapshot to this file")

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fileRecord(folder, name string, size int64) Record {
	at := time.Unix(1_700_000_000+size, 0)
	return Record{Folder: folder, Entry: backing.Entry{Name: name, Mode: syscall.S_IFREG | 0o644, Nlink: 1, Size: size, Mtime: at, Ctime: at, Version: fmt.Sprintf("%032x", size)}}
}

var sampleInfo = Info{Source: "/data", POSIX: true, VersionIDs: true, Taken: time.Unix(1_800_000_000, 5), At: time.Unix(1_750_000_000, 0)}

// sample has every field in use, and more than one block.
func sample() []Record {
	odd := Record{Entry: backing.Entry{
		Name: "caf\xe9\n", Mode: syscall.S_IFLNK | 0o777, UID: 1, GID: 2, Nlink: 3, Rdev: 4, Ino: 1 << 63, Size: 5,
		Mtime: time.Unix(-6, 7), Ctime: time.Unix(8, 9), Version: "v", Target: "../t", Xattrs: []backing.Xattr{{Name: "user.a", Value: "\x00b"}},
	}, VersionID: "id"}
	folder := fileRecord("", "set", 0)
	folder.Mode = syscall.S_IFDIR | 0o755
	records := []Record{odd, folder}
	for i := range 300 {
		records = append(records, fileRecord("set", fmt.Sprintf("%04d", i), int64(i)))
	}
	return records
}

func encode(t testing.TB, records []Record) []byte {
	var out bytes.Buffer
	w := newWriter(&out, sampleInfo, records[1])
	for i := range records {
		must(t, w.add(&records[i]))
	}
	must(t, w.finish())
	return out.Bytes()
}

// decode checks the file as a mount does, and then reads all of it.
func decode(data []byte) (*Reader, []Record, error) {
	r, err := newReader(bytes.NewReader(data), int64(len(data)), "FILE")
	if err == nil {
		err = r.Verify()
	}
	if err != nil {
		return nil, nil, err
	}
	var records []Record
	for record, err := range r.All() {
		if err != nil {
			return nil, nil, err
		}
		records = append(records, *record)
	}
	return r, records, nil
}

func TestFormat1(t *testing.T) {
	if *writeGolden != "" {
		must(t, os.WriteFile(*writeGolden, encode(t, sample()), 0o644))
	}
	golden, err := os.ReadFile("testdata/format-1")
	must(t, err)
	for _, data := range [][]byte{golden, encode(t, sample())} {
		r, records, err := decode(data)
		must(t, err)
		want := sampleInfo
		want.ID, want.Files, want.Folders, want.Bytes = r.ID, 301, 1, 299*150
		if !reflect.DeepEqual(records, sample()) || r.Info != want || !r.root.IsFolder() {
			t.Errorf("%+v, with %d records", r.Info, len(records))
		}
	}
	// Pins are stored under it.
	if r, _, _ := decode(golden); r.ID != "41ae519adfb441a5988bbd0df7f696e0" {
		t.Errorf("the ID is %s", r.ID)
	}
}

func TestAnyDamageIsRefusedInOneLine(t *testing.T) {
	whole := encode(t, sample())
	refused := func(what string, data []byte) {
		r, err := newReader(bytes.NewReader(data), int64(len(data)), "FILE")
		if err == nil {
			err = r.Verify()
		}
		if err == nil || !strings.Contains(err.Error(), "FILE") || strings.Contains(err.Error(), "\n") {
			t.Fatalf("%s: %v", what, err)
		}
	}
	for i := range whole {
		refused(fmt.Sprint("cut at ", i), whole[:i])
		flipped := bytes.Clone(whole)
		flipped[i] ^= 1 << (i % 8)
		refused(fmt.Sprint("flipped at ", i), flipped)
	}
	refused("with more at its end", append(bytes.Clone(whole), '\n'))
}

func TestABlockThatChangesLaterIsNotUsed(t *testing.T) {
	data := encode(t, sample())
	r, _, err := decode(data)
	must(t, err)
	other := sample()
	other[2].Version = strings.Repeat("1", 32)
	copy(data, encode(t, other)[:r.index.blocks[1].offset]) // as a copy over the file would
	if record, err := r.find("set", "0000"); err == nil {
		t.Errorf("found %+v", record)
	}
}

func TestTheSorterKeepsOneOfEachName(t *testing.T) {
	for seed := range uint64(6) {
		random, want := rand.New(rand.NewPCG(seed, 1)), map[string]bool{} // whether it is a folder
		s := &sorter{dir: t.TempDir(), runBytes: 1 << (3 * seed)}
		for range 2 * maxRuns {
			records := make([]Record, random.IntN(8))
			for i := range records {
				records[i] = fileRecord([]string{"", "a", "a-b", "a/b"}[random.IntN(4)], fmt.Sprint(random.IntN(150)), 1)
				if random.IntN(4) == 0 {
					records[i].Mode = syscall.S_IFDIR
				}
				want[records[i].key()] = want[records[i].key()] || records[i].IsFolder()
			}
			must(t, s.add(t.Context(), records))
		}
		var out bytes.Buffer
		must(t, s.finish(t.Context(), newWriter(&out, Info{}, Record{})))
		if left, _ := os.ReadDir(s.dir); len(left) > 0 || len(s.runs) > maxRuns {
			t.Errorf("seed %d: %d runs, and %d files with names", seed, len(s.runs), len(left))
		}
		s.close()
		_, records, err := decode(out.Bytes())
		must(t, err)
		got := map[string]bool{}
		for _, r := range records {
			got[r.key()] = r.IsFolder()
		}
		if !reflect.DeepEqual(got, want) || len(records) != len(want) {
			t.Errorf("seed %d: %d records for %d names", seed, len(records), len(want))
		}
	}
}

func TestDiffFindsEachChangeAndNothingElse(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 2))
		older, newer := sample()[:2], sample()[:2]
		var want []string
		for _, r := range sample()[2:] {
			again := r
			again.Mtime = again.Mtime.Add(time.Hour) // which is no change
			switch random.IntN(4) {
			case 0:
				older, want = append(older, r), append(want, "-"+r.Name)
			case 1:
				newer, want = append(newer, r), append(want, "+"+r.Name)
			case 2:
				again.Version, want = "other", append(want, "-+"+r.Name)
				fallthrough
			default:
				older, newer = append(older, r), append(newer, again)
			}
		}
		a, _, _ := decode(encode(t, older))
		b, _, _ := decode(encode(t, newer))
		var got []string
		for c, err := range Diff(a, b) {
			must(t, err)
			switch {
			case c.New == nil:
				got = append(got, "-"+c.Old.Name)
			case c.Old == nil:
				got = append(got, "+"+c.New.Name)
			default:
				got = append(got, "-+"+c.New.Name)
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("seed %d:\n%q\nwant:\n%q", seed, got, want)
		}
	}
}

func TestAMillionObjectsFitIn40MiB(t *testing.T) {
	const count = 20_000
	random, records := rand.New(rand.NewPCG(1, 3)), sample()[:2]
	for i := range count {
		r := fileRecord(fmt.Sprintf("train/n%08d", i/1000), fmt.Sprintf("n%08d_%06d.JPEG", i/1000, i), random.Int64N(300_000))
		r.Version = fmt.Sprintf("%016x%016x", random.Uint64(), random.Uint64())
		records = append(records, r)
	}
	if size := len(encode(t, records)) * (1_000_000 / count); size > 40<<20 {
		t.Errorf("they would take %d bytes", size)
	}
}

// FuzzBlock gives the columns as they are once unpacked, since no change to a zstd frame gets far.
func FuzzBlock(f *testing.F) {
	var w blockWriter
	for _, r := range sample()[:3] {
		w.add(&r)
	}
	c := w.columns
	f.Add(uint8(3), []byte(c[0]), []byte(c[1]), []byte(c[2]), []byte(c[3]), []byte(c[4]), []byte(c[5]))
	f.Fuzz(func(t *testing.T, count uint8, c0, c1, c2, c3, c4, c5 []byte) {
		records, err := parseBlock((&blockWriter{columns: [columns]encoder{c0, c1, c2, c3, c4, c5}, records: int(count)}).finish())
		if err != nil {
			return
		}
		var w blockWriter
		for _, r := range records {
			w.add(&r)
		}
		if again, err := parseBlock(w.finish()); err != nil || !reflect.DeepEqual(again, records) {
			t.Errorf("%+v came back as %+v, %v", records, again, err)
		}
	})
}

// FuzzIndex puts an index, with its right checksum, behind the sample's blocks.
func FuzzIndex(f *testing.F) {
	whole := encode(f, sample())
	r, _, err := decode(whole)
	must(f, err)
	last := r.index.blocks[len(r.index.blocks)-1]
	f.Add(r.index.encode())
	f.Fuzz(func(t *testing.T, index []byte) {
		r, records, err := decode(append(bytes.Clone(whole[:last.offset+last.length]), withTail(bytes.Clone(index))...))
		if err != nil {
			return
		}
		if found, err := r.find("set", "0299"); found == nil || !reflect.DeepEqual(records, sample()) {
			t.Errorf("%d records, %v", len(records), err)
		}
	})
}
