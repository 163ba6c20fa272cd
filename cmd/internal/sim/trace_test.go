package sim

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"
)

const plainTrace = "a 10\nb 20\na 10\n"

func parseAll(r io.Reader) (all []request, err error) {
	_, err = readTrace(r, func(r request) { all = append(all, r) })
	return all, err
}

func spellings(tb testing.TB) map[string]string {
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	if _, err := io.WriteString(zipper, plainTrace); err != nil {
		tb.Fatal(err)
	}
	zipper.Close()
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plainTrace)
	if err != nil {
		tb.Fatal(err)
	}
	return map[string]string{
		"plain":         plainTrace,
		"gzip":          zipped.String(),
		"zstd":          string(zstd.EncodeTo(nil, []byte(plainTrace))),
		"UTF-16":        wide,
		"BOM and CRLF":  "\ufeffa 10\r\nb 20\r\na 10\r\n",
		"CR":            "a 10\rb 20\ra 10",
		"spaces":        "  a   10 \n\n# a comment\nb\t\t20\na , 10\n",
		"header":        "Key,Size\na,10\nb,20,,\n,\na,10.0\n",
		"other header":  "what;how big\na;1e+01\nb;20\na;10\n",
		"swapped":       "size key\n10 a\n20 b\n10 a\n",
		"named columns": "time,obj_id,obj_size\n1,a,10\n2,b,20\n3,a,10\n",
		"totals row":    plainTrace + "Total,40\n",
		"quotes":        "\"a\",\"10\"\n\"b\" 20\na,10\n",
	}
}

func TestSpellingsOfOneTrace(t *testing.T) {
	a, b := request{hashKey([]byte("a")), 10}, request{hashKey([]byte("b")), 20}
	for name, text := range spellings(t) {
		got, err := parseAll(iotest.OneByteReader(strings.NewReader(text)))
		if err != nil || !slices.Equal(got, []request{a, b, a}) {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}
}

func TestSizesAreOptional(t *testing.T) {
	var sizes []int64
	unsized, err := readTrace(strings.NewReader("key\n7\n8 0\n9 5\n"), func(r request) { sizes = append(sizes, r.size) })
	if err != nil || unsized != 1 || !slices.Equal(sizes, []int64{1, 1, 5}) {
		t.Errorf("sizes %v, %d missing, %v", sizes, unsized, err)
	}
}

func TestATimeColumnIsNotTheKey(t *testing.T) {
	a, b := request{hashKey([]byte("7")), 1}, request{hashKey([]byte("8")), 1}
	for _, header := range []string{"time,key", "Timestamp,item"} {
		if got, err := parseAll(strings.NewReader(header + "\n1,7\n2,8\n3,7\n")); err != nil || !slices.Equal(got, []request{a, b, a}) {
			t.Errorf("%s: %v, %v", header, got, err)
		}
	}
}

func TestBadTracesAreNamed(t *testing.T) {
	zipped := spellings(t)["gzip"]
	for text, want := range map[string]string{
		"":                     "no requests",
		"key,size\n":           "no requests",
		"a 1\r\n\r\nb big\r\n": `line 3: "big" is not a size`,
		"a 12x\n":              `line 1: "12x" is not a size`,
		"My trace 2\n":         "3 fields",
		"Report\nkey,size\n":   "must be the first row",
		"a 1\nb 2\nTOTAL 7\n":  "looks like a total",
		"1700000001 5\n1700000001 6\n1700000002 5\n": "looks like a time",
		"a\t1\n\t5\n":                "has no key",
		"a -1\n":                     "line 1",
		"a;1.024\n":                  "line 1",
		"a 1\nb 1 2\n":               `line 2: "b 1 2" has 3 fields`,
		"a 1\n,5\n":                  "has no key",
		"a 99999999999999999999999":  "over 3 GiB",
		"a\x00 \x001\x00":            "not text",
		strings.Repeat("a", 100_000): "line 1 is over 64 KiB",
		zipped[:len(zipped)-12]:      "cut short",
	} {
		if _, err := parseAll(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzReadTrace(f *testing.F) {
	for _, text := range spellings(f) {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		all, err := parseAll(bytes.NewReader(data))
		if err != nil && strings.ContainsAny(err.Error(), "\n\r\x1b") || err == nil && len(all) == 0 {
			t.Fatalf("%d requests and the error %q", len(all), err)
		}
		for _, r := range all {
			if r.size < 1 || r.size > maxObjectSize {
				t.Fatalf("a size of %d", r.size)
			}
		}
	})
}

func TestKeysOfAMountAreKept(t *testing.T) {
	if key := hashKey([]byte("00000000000000ab0000000000000002")); key.Hi != 0xab || key.Lo != 2 {
		t.Errorf("got %+v", key)
	}
	if hashKey([]byte("00000000000000AB0000000000000002")) == hashKey([]byte("00000000000000ab0000000000000002")) {
		t.Error("keys that differ in case are one")
	}
}
