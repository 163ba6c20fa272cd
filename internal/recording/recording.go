// Package recording is the file of mount --record and --replay: what programs did, in order.
//
// It is text, so that it can be read, cut and joined with the usual tools. Format 1 is
//
//	emberfs recording 1
//	lookup "PATH"
//	list "PATH"
//	read OFFSET LENGTH VERSION "PATH"
//
// A path is relative to the mount's root, and quoted as in Go. VERSION is the XXH64 of the
// file's version and size, in hex. Empty lines, those that begin with #, and the first line
// where it comes again are skipped. So is a line that a crash has cut short: the last, or one that
// ends in that first line.
package recording

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

const (
	heading = "emberfs recording "
	format  = "1"
	// maxLine has room for a path of several times PATH_MAX, every byte escaped.
	maxLine = 64 << 10
)

// A Kind is what a program did.
type Kind string

// The kinds, as they are written.
const (
	Lookup Kind = "lookup"
	List   Kind = "list"
	Read   Kind = "read"
)

// A Step is one line.
type Step struct {
	Kind Kind
	Path string

	// Of a Read:
	Offset, Length int64
	Version        uint64 // see Fingerprint
}

// Fingerprint stands for one version of a file.
func Fingerprint(version string, size int64) uint64 {
	return xxhash.Sum64String(version + " " + strconv.FormatInt(size, 10))
}

func (s Step) appendLine(b []byte) []byte {
	b = append(append(b, s.Kind...), ' ')
	if s.Kind == Read {
		b = fmt.Appendf(b, "%d %d %016x ", s.Offset, s.Length, s.Version)
	}
	return append(strconv.AppendQuote(b, s.Path), '\n')
}

func parseStep(line string) (s Step, ok bool) {
	quote := strings.IndexByte(line, '"')
	fields := strings.Fields(line[:max(quote, 0)])
	if len(fields) == 0 {
		return Step{}, false
	}
	var errs [4]error
	s.Kind = Kind(strings.ToLower(fields[0]))
	s.Path, errs[0] = strconv.Unquote(line[quote:])
	switch {
	case s.Kind == Read && len(fields) == 4:
		const bits = 62 // so that their sum fits
		s.Offset, errs[1] = strconv.ParseInt(fields[1], 10, bits)
		s.Length, errs[2] = strconv.ParseInt(fields[2], 10, bits)
		s.Version, errs[3] = strconv.ParseUint(fields[3], 16, 64)
		ok = s.Offset >= 0 && s.Length > 0
	case s.Kind == Lookup || s.Kind == List:
		ok = len(fields) == 1
	}
	return s, ok && errors.Join(errs[:]...) == nil && staysInside(s.Path)
}

func staysInside(path string) bool {
	for name := range strings.SplitSeq(path, "/") {
		if name == "" && path != "" || name == "." || name == ".." || strings.Contains(name, "\x00") {
			return false
		}
	}
	return true
}

// A Reader is not safe for concurrent use.
type Reader struct {
	name string // for errors
	in   *bufio.Reader
	line int
}

// NewReader reads the first line, and refuses a file that is no recording.
func NewReader(in io.Reader, name string) (*Reader, error) {
	r := &Reader{name: name, in: bufio.NewReaderSize(in, maxLine)}
	first, err := r.readLine()
	version, ok := strings.CutPrefix(first, heading)
	switch {
	case err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull):
		return nil, fmt.Errorf("cannot read the recording %s: %w", name, err)
	case !ok:
		return nil, fmt.Errorf("%s is not an emberfs recording; 'emberfs mount --record FILE' makes one", name)
	case version != format:
		return nil, fmt.Errorf("the recording %s has format %.20q, and this version of emberfs reads format %s; upgrade, or record it again", name, version, format)
	}
	return r, nil
}

// IsRecording reports whether a file begins as one does, of any format.
func IsRecording(in io.Reader) bool {
	first, _ := (&Reader{in: bufio.NewReader(in)}).readLine()
	return strings.HasPrefix(first, heading)
}

// readLine returns the last line together with io.EOF, if it has no end.
func (r *Reader) readLine() (string, error) {
	line, err := r.in.ReadSlice('\n')
	r.line++
	return strings.TrimSpace(strings.TrimPrefix(string(line), "\ufeff")), err
}

// Next returns io.EOF after the last step.
func (r *Reader) Next() (Step, error) {
	for {
		line, err := r.readLine()
		step, ok := parseStep(line)
		switch {
		case ok:
			return step, nil
		case errors.Is(err, io.EOF):
			return Step{}, err
		case err != nil && !errors.Is(err, bufio.ErrBufferFull):
			return Step{}, fmt.Errorf("cannot read the recording %s: %w", r.name, err)
		case err != nil || line != "" && line[0] != '#' && !strings.HasSuffix(line, heading+format):
			return Step{}, fmt.Errorf("line %d of the recording %s is damaged", r.line, r.name)
		}
	}
}
