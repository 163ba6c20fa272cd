package cmd

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/internal/snapshot"
)

// A snapshotEntry is one line of --list --json. The JSON names, here and in snapshotChange, are a public interface.
type snapshotEntry struct {
	Path      string    `json:"path"`
	PathBytes []byte    `json:"path_base64,omitempty"` // if it is not UTF-8, which JSON cannot carry
	Type      string    `json:"type"`                  // file, folder, link, special, or denied for a folder's listing
	Size      int64     `json:"size"`
	Mode      string    `json:"mode,omitempty"` // octal
	Modified  time.Time `json:"modified,omitzero"`
	Version   string    `json:"version,omitempty"`
	VersionID string    `json:"version_id,omitempty"`
	Target    string    `json:"target,omitempty"`
}

type snapshotChange struct {
	Change string         `json:"change"` // added, removed or changed
	Path   string         `json:"path"`
	Old    *snapshotEntry `json:"old,omitempty"`
	New    *snapshotEntry `json:"new,omitempty"`
}

var typeNames = map[uint32]string{syscall.S_IFREG: "file", syscall.S_IFDIR: "folder", syscall.S_IFLNK: "link"}

// entryOf returns nil for nil.
func entryOf(r *snapshot.Record) *snapshotEntry {
	if r == nil {
		return nil
	}
	e := &snapshotEntry{Path: r.Path(), Type: "denied"}
	if !utf8.ValidString(e.Path) {
		e.PathBytes = []byte(e.Path)
	}
	if !r.IsDenial() {
		e.Type, e.Size, e.Mode = cmp.Or(typeNames[r.Mode&syscall.S_IFMT], "special"), r.Size, fmt.Sprintf("%04o", r.Mode&^syscall.S_IFMT)
		e.Version, e.VersionID, e.Target = r.Version, r.VersionID, r.Target
		if year := r.Mtime.UTC().Year(); 0 < year && year <= 9999 { // or JSON has no way to write it
			e.Modified = r.Mtime.UTC()
		}
	}
	return e
}

func (e *snapshotEntry) label() string {
	return printable(e.Path + map[string]string{"folder": "/", "link": " -> " + e.Target, "denied": "/ (may not be listed)"}[e.Type])
}

func listSnapshot(c *cli.Context) error {
	if c.NArg() != 1 {
		return fmt.Errorf("--list takes one file, but got %s", counted(int64(c.NArg()), "argument"))
	}
	file, reader, err := setup.OpenSnapshot(c.Args().First())
	if err != nil {
		return err
	}
	defer file.Close()
	out, asJSON := bufio.NewWriter(c.App.Writer), c.Bool("json")
	encoder := json.NewEncoder(out)
	if !asJSON {
		fmt.Fprintf(out, "# %s\n", describeSnapshot(reader.Info))
	}
	for r, err := range reader.All() {
		if err != nil {
			return err
		}
		if e := entryOf(r); asJSON {
			err = encoder.Encode(e)
		} else {
			_, err = fmt.Fprintf(out, "%s %13s  %s\n", e.Modified.Local().Format(time.DateTime), choose(e.Type == "file", fmt.Sprint(e.Size), "-"), e.label())
		}
		if err != nil {
			return err
		}
	}
	return out.Flush()
}

func diffSnapshots(c *cli.Context) error {
	if c.NArg() != 2 {
		return fmt.Errorf("--diff takes the old file and the new, but got %s", counted(int64(c.NArg()), "argument"))
	}
	var readers [2]*snapshot.Reader
	for i := range readers {
		file, reader, err := setup.OpenSnapshot(c.Args().Get(i))
		if err != nil {
			return err
		}
		defer file.Close()
		readers[i] = reader
	}
	out, asJSON, counts := bufio.NewWriter(c.App.Writer), c.Bool("json"), map[string]int64{}
	encoder := json.NewEncoder(out)
	for change, err := range snapshot.Diff(readers[0], readers[1]) {
		if err != nil {
			return err
		}
		line := snapshotChange{Change: "changed", Old: entryOf(change.Old), New: entryOf(change.New)}
		if line.Old == nil || line.New == nil {
			line.Change = choose(line.Old == nil, "added", "removed")
		}
		e := cmp.Or(line.New, line.Old)
		line.Path = e.Path
		counts[line.Change]++
		if asJSON {
			err = encoder.Encode(line)
		} else {
			_, err = fmt.Fprintf(out, "%-8s %s\n", line.Change, e.label())
		}
		if err != nil {
			return err
		}
	}
	if !asJSON {
		fmt.Fprintf(out, "# %s added, %s removed, %s changed\n", count(counts["added"]), count(counts["removed"]), count(counts["changed"]))
	}
	return out.Flush()
}
