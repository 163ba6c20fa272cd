// Package setup turns what the user asked of a mount into what it runs with. It
// resolves and checks the paths, derives the default sizes and directories, and
// opens the files that the mount writes to. A file system that hangs holds up none
// of this for longer than the timeout.
package setup

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/units"
)

// A Config is what the user asked of a mount. The command line fills it in
// without touching any path, and the Settle methods complete it.
type Config struct {
	Source  string
	Backing backing.Options
	Service service.Options

	RAMSize, FlashSize *units.Amount // nil for the default

	Daemon                 bool
	Supervise              bool
	MetricsAddress         string
	TraceFile              string
	SnapshotFile           string
	RecordFile, ReplayFile string
	LogFile                string
	LogLevel               slog.Level
	LogJSON                bool

	Warning string // about what was asked for, from the Settle methods; "" for none

	// Guest says that the mount is served by another's process, whose descriptors its paths must not name.
	Guest bool

	choseCacheDir bool   // the user gave none
	sourceAsTyped string // made absolute; "" unless a link leads from there to the source
}

// IsOff reports whether a flag that names something optional is given the word for none.
func IsOff(text string) bool { return strings.EqualFold(strings.TrimSpace(text), "off") }

// AnchorPaths makes the paths among the values hold in any working directory.
func AnchorPaths(values map[string]handover.Setting) (err error) {
	for _, name := range []string{"cache-dir", "log-file", "snapshot", "trace", "record", "replay"} {
		v := values[name]
		if strings.TrimSpace(v.Text) == "" || IsURL(v.Text) || slices.Contains([]string{"trace", "record", "replay"}, name) && IsOff(v.Text) {
			continue
		}
		if v.Text, err = ExpandHome(v.Text); err == nil && !filepath.IsAbs(v.Text) {
			var cwd string
			cwd, err = unix.Getwd()
			v.Text = cwd + "/" + v.Text // not cleaned, since it may lead through links
		}
		if err != nil {
			return fmt.Errorf("%s: %w", v.Origin, err)
		}
		values[name] = v
	}
	return nil
}
