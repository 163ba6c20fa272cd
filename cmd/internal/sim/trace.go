package sim

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/emberfs/emberfs/policy"
)

// maxObjectSize leaves room for a segment within the flash tier's 32-bit offsets.
const maxObjectSize = 3 << 30

// A request is one line of a trace.
type request struct {
	key  policy.Key
	size int64
}

// readTrace calls visit for each request of a trace, which may be compressed.
// It returns how many had no size; those, and empty objects, count as one byte.
func readTrace(r io.Reader, visit func(request)) (unsized int64, err error) {
	plain, err := decompress(bufio.NewReaderSize(r, 64<<10))
	if err != nil {
		return 0, fmt.Errorf("cannot read the trace: %w", err)
	}
	defer plain.Close()
	lines := bufio.NewScanner(transform.NewReader(plain, unicode.BOMOverride(transform.Nop)))
	lines.Buffer(make([]byte, 64<<10), 0)
	lines.Split(scanLines)

	p := parser{sizeColumn: 1}
	number := 0
	for lines.Scan() {
		number++
		req, ok, err := p.parse(lines.Bytes())
		if lines.Err() != nil {
			break // the line may be cut short
		}
		if err != nil {
			return 0, fmt.Errorf("line %d: %w", number, err)
		}
		if ok {
			visit(req)
		}
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return 0, fmt.Errorf("line %d is over 64 KiB long: %s", number+1, formatHint)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return 0, fmt.Errorf("the trace is cut short near line %d: copy or compress it again", number)
	case err != nil:
		return 0, fmt.Errorf("cannot read the trace: %w", err)
	case p.requests == 0:
		return 0, errors.New("the trace has no requests: " + formatHint)
	}
	return p.unsized, p.checkAtEnd()
}

const formatHint = "write one request a line, as KEY or KEY SIZE"

// decompress goes by the first bytes, since standard input has no name.
func decompress(r *bufio.Reader) (io.ReadCloser, error) {
	magic, err := r.Peek(4)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case bytes.HasPrefix(magic, []byte{0x1f, 0x8b}):
		return gzip.NewReader(r)
	case string(magic) == "\x28\xb5\x2f\xfd", string(magic) == "\x50\x2a\x4d\x18": // pzstd starts with the latter
		decoder, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	}
	return io.NopCloser(r), nil
}

// scanLines is bufio.ScanLines that also ends a line at a lone CR.
func scanLines(data []byte, atEOF bool) (int, []byte, error) {
	advance, line, err := bufio.ScanLines(data, atEOF)
	if advance == 0 {
		line = bytes.TrimSuffix(data, []byte{'\r'}) // an LF may follow
	}
	if i := bytes.IndexByte(line, '\r'); i >= 0 {
		return i + 1, line[:i], nil
	}
	if advance == 0 {
		return 0, nil, err
	}
	return advance, line, err
}

// A parser turns lines into requests.
type parser struct {
	keyColumn, sizeColumn int
	columns               int // of the header; 0 if there is none
	requests, unsized     int64
	fields                [][]byte

	bytes           int64   // of the requests
	hasTabs         bool    // between the fields of the first row
	mismatchedTotal bool    // the latest row is labelled as a total, and is not the sum of those above
	lastTime        float64 // the latest key, while all look like rising Unix times; -1 once they do not
}

// noColumn is the sizeColumn of a trace that has none.
const noColumn = math.MaxInt

var totalNames = []string{"total", "totals", "grandtotal", "sum", "subtotal", "summary"}

// isTotal reports whether a row is a spreadsheet's or a query's sum or count of those above.
func (p *parser) isTotal(fields [][]byte) bool {
	p.mismatchedTotal = p.requests > 0 && len(fields[0]) <= len("Grand total:") && fields[0][0] > '9' && slices.Contains(totalNames, plainName(fields[0]))
	if !p.mismatchedTotal {
		return false
	}
	p.mismatchedTotal = !slices.ContainsFunc(fields[1:], func(field []byte) bool {
		n, err := strconv.ParseFloat(string(field), 64)
		return err == nil && (n == float64(p.bytes) || n == float64(p.requests))
	})
	return !p.mismatchedTotal
}

// noteKey follows whether the keys of a trace without a header are really times.
func (p *parser) noteKey(fields [][]byte) {
	if p.lastTime < 0 {
		return
	}
	// From 2001 to 2033, in seconds or in their thousandths, millionths or billionths.
	whole, _, _ := bytes.Cut(fields[0], []byte{'.'})
	isUnixTime := len(whole) >= 10 && len(whole) <= 19 && len(whole)%3 == 1 && whole[0] == '1'
	time, err := strconv.ParseFloat(string(fields[0]), 64)
	if err != nil || p.columns > 0 || len(fields) < 2 || !isUnixTime || time < p.lastTime {
		time = -1
	}
	p.lastTime = time
}

// checkAtEnd refuses what only the whole trace shows to be something else than it was read as.
func (p *parser) checkAtEnd() error {
	switch {
	case p.mismatchedTotal:
		return errors.New("the last row looks like a total, and not like a request: remove it")
	case p.lastTime > 0 && p.requests > 2:
		return errors.New("the first column only rises, so it looks like a time: name the columns in a header row, such as time,key or key,size")
	}
	return nil
}

// parse returns false for a line that is blank, a comment or the header.
func (p *parser) parse(line []byte) (req request, ok bool, err error) {
	lacksFirst := p.hasTabs && bytes.HasPrefix(line, []byte{'\t'}) // and is not just indented
	line = bytes.TrimSpace(line)
	if bytes.IndexByte(line, 0) >= 0 {
		return req, false, errors.New("this is not text: a trace is UTF-8, or UTF-16 with a byte-order mark, plain or in gzip or zstd")
	}
	p.fields = splitFields(p.fields[:0], line)
	fields := p.fields
	if len(fields) == 0 || line[0] == '#' {
		return req, false, nil
	}
	if p.requests == 0 && p.columns == 0 {
		p.hasTabs = bytes.IndexByte(line, '\t') >= 0
		if p.header(fields) {
			return req, false, nil
		}
	}
	if lacksFirst && len(fields) < max(p.columns, 2) {
		fields = slices.Insert(fields, 0, nil)
	}
	if len(fields[0]) > 0 && p.isTotal(fields) {
		return req, false, nil
	}
	if len(fields) == 2 && bytes.EqualFold(fields[1], []byte("size")) {
		return req, false, fmt.Errorf("%.60q is a header, which must be the first row: remove it, or the rows above it", line)
	}
	if len(fields) > max(2, p.columns) {
		return req, false, fmt.Errorf("%.60q has %d fields: %s, or name the key and size columns in a header row", line, len(fields), formatHint)
	}
	if p.keyColumn >= len(fields) || len(fields[p.keyColumn]) == 0 {
		return req, false, fmt.Errorf("%.60q has no key: %s", line, formatHint)
	}
	req = request{hashKey(fields[p.keyColumn]), 1}
	if p.sizeColumn >= len(fields) || len(fields[p.sizeColumn]) == 0 {
		p.unsized++
	} else if req.size, err = parseSize(fields[p.sizeColumn]); err != nil {
		return req, false, err
	}
	p.noteKey(fields)
	p.requests, p.bytes = p.requests+1, p.bytes+req.size
	return req, true, nil
}

var (
	keyNames  = []string{"key", "keys", "id", "object", "objectid", "obj", "objid", "block", "blockid", "name", "path", "url"}
	sizeNames = []string{"size", "bytes", "length", "objectsize", "objsize", "sizebytes"}
	timeNames = []string{"time", "timestamp", "ts", "t", "date", "datetime", "eventtime", "realtime", "clocktime", "epoch"}
)

var nameTidier = strings.NewReplacer("_", "", "-", "", " ", "", ":", "")

func plainName(field []byte) string { return strings.ToLower(nameTidier.Replace(string(field))) }

// header reports whether the first row is a header, and takes the columns from it.
func (p *parser) header(fields [][]byte) bool {
	column := func(names []string) int {
		return slices.IndexFunc(fields, func(field []byte) bool { return slices.Contains(names, plainName(field)) })
	}
	hasDigit := func(field []byte) bool { return bytes.ContainsAny(field, "0123456789") }
	key, size, time := column(keyNames), column(sizeNames), column(timeNames)
	switch {
	case key >= 0 && size >= 0:
		p.keyColumn, p.sizeColumn = key, size
	case key >= 0 && len(fields) == 1:
	case key >= 0 && (time >= 0 || column([]string{"seq", "index", "row"}) >= 0):
		p.keyColumn, p.sizeColumn = key, noColumn
	case time >= 0 && size < 0 && len(fields) == 2 && !hasDigit(fields[1-time]):
		p.keyColumn, p.sizeColumn = 1-time, noColumn
	case len(fields) == 2 && !hasDigit(fields[0]) && !hasDigit(fields[1]):
		if key == 1 || size == 0 {
			p.keyColumn, p.sizeColumn = 1, 0
		}
	default:
		return false
	}
	p.columns = len(fields)
	return true
}

// splitFields cuts a line at commas, semicolons or tabs, whichever comes first,
// or else at spaces. Double quotes protect all of these. Empty fields at the end
// are dropped.
func splitFields(fields [][]byte, line []byte) [][]byte {
	separator, quoted := byte(' '), false
	for _, c := range line {
		if c == '"' {
			quoted = !quoted
		} else if !quoted && (c == ',' || c == ';' || c == '\t') {
			separator = c
			break
		}
	}
	start, quoted := 0, false
	for i := 0; i <= len(line); i++ {
		if i < len(line) && line[i] == '"' {
			quoted = !quoted
		}
		if i < len(line) && (quoted || line[i] != separator) {
			continue
		}
		field := bytes.TrimSpace(line[start:i])
		start = i + 1
		if len(field) >= 2 && field[0] == '"' && field[len(field)-1] == '"' {
			fields = append(fields, bytes.TrimSpace(field[1:len(field)-1]))
		} else if len(field) > 0 || separator == ',' || separator == ';' {
			fields = append(fields, field)
		}
	}
	for len(fields) > 0 && len(fields[len(fields)-1]) == 0 {
		fields = fields[:len(fields)-1]
	}
	return fields
}

func parseSize(field []byte) (int64, error) {
	// Data frames write whole numbers as 512.0, but 512.000 may mean thousands.
	size, err := strconv.ParseUint(string(bytes.TrimSuffix(field, []byte(".0"))), 10, 64)
	if err != nil && bytes.Contains(bytes.ToLower(field), []byte("e+")) { // R writes 100000 as 1e+05
		if f, floatErr := strconv.ParseFloat(string(field), 64); floatErr == nil && f >= 0 && f == math.Trunc(f) {
			size, err = uint64(min(f, maxObjectSize+1)), nil
		}
	}
	if err != nil && size != math.MaxUint64 {
		return 0, fmt.Errorf("%.60q is not a size: write a whole number of bytes, in digits only", field)
	}
	if size > maxObjectSize {
		return 0, fmt.Errorf("the size %.60q is over 3 GiB: cut the object into blocks, as a mount does", field)
	}
	return max(1, int64(size)), nil
}

// hashKey keeps a key that a mount wrote as it is, since policies tell files apart by it.
func hashKey(text []byte) policy.Key {
	if len(text) == 32 && !bytes.ContainsAny(text, "ABCDEF") {
		var raw [16]byte
		if _, err := hex.Decode(raw[:], text); err == nil {
			return policy.Key{Hi: binary.BigEndian.Uint64(raw[:]), Lo: binary.BigEndian.Uint64(raw[8:])}
		}
	}
	var second xxhash.Digest
	second.ResetWithSeed(1)
	_, _ = second.Write(text) // never fails
	return policy.Key{Hi: xxhash.Sum64(text), Lo: second.Sum64()}
}
