package lifecycle

import (
	"fmt"
	"strings"

	"github.com/emberfs/emberfs/cmd/internal/control"
	"github.com/emberfs/emberfs/cmd/internal/handover"
	"github.com/emberfs/emberfs/cmd/internal/mounts"
	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/origin"
)

// completeState puts what this server has opened, chosen or resolved into the state, for the next to keep to.
func (s *server) completeState() error {
	state := s.state
	device, memory := s.running.Files()
	state.Set(handover.Device, device)
	state.Set(handover.Memory, memory)
	state.Anchor, state.CacheID = s.running.Anchor(), s.running.ID()
	s.noteSource()
	if state.File(handover.Control) == nil && !s.host.isNode { // whose network namespace no command can reach
		if err := openControl(state); err != nil {
			return err
		}
	}
	return s.keepSettings()
}

// noteSource puts what names the source, and the mount point, into the state as they were resolved.
func (s *server) noteSource() {
	s.state.Source, s.state.MountPoint = s.Source, s.Service.MountPoint
	if bucket, ok := s.Service.Source.(origin.Source); ok {
		s.state.Origin = new(bucket.Origin())
	}
}

// openControl finds the device number of a new mount, and opens the socket that is named after it.
func openControl(state *handover.State) error {
	alias := ""
	if fd, _ := mounts.DescriptorIn(state.MountPoint); state.Borrowed {
		state.DeviceNumber, alias = mounts.DeviceOf(state.File(handover.Device)), mounts.DescriptorAlias(fd)
	} else if table, err := mounts.Read(); err != nil {
		return err
	} else if m, found := table.EmberfsAt(state.MountPoint); found { // or it is unmounted already
		state.DeviceNumber = m.Device
	}
	socket, err := control.Listen(state.DeviceNumber, alias)
	state.Set(handover.Control, socket)
	return err
}

// keepSettings turns the defaults that were derived from the machine into settings.
func (s *server) keepSettings() error {
	if s.Service.FlashSize > 0 {
		s.keepSetting("cache-dir", s.Service.CacheDir)
		if s.FlashSize == nil {
			s.keepSetting("flash-size", fmt.Sprint(s.Service.FlashSize))
		}
	}
	if s.RAMSize == nil {
		s.keepSetting("ram-size", fmt.Sprint(s.Service.RAMSize))
	}
	if s.metrics != nil && strings.HasSuffix(s.MetricsAddress, ":0") {
		s.keepSetting("metrics-address", s.metrics.Addr().String())
	}
	return setup.AnchorPaths(s.state.Settings)
}

func (s *server) keepSetting(name, text string) {
	if s.state.Settings == nil {
		s.state.Settings = map[string]handover.Setting{}
	}
	s.state.Settings[name] = handover.Setting{Text: text, Origin: "--" + name, Rank: max(s.state.Settings[name].Rank, handover.FromEnvironment)}
}

func (s *server) readyLine() string {
	o := s.Service
	size := func(tier string, size int64) string {
		if size == 0 {
			return tier + " off"
		}
		return tier + " " + units.FormatBytes(size)
	}
	details := size("RAM", o.RAMSize) + ", " + size("flash", o.FlashSize)
	if o.FlashSize > 0 {
		details += " in " + o.CacheDir
	}
	if o.SnapshotID != "" {
		details = fmt.Sprintf("snapshot %.12s; %s", o.SnapshotID, details)
	}
	if s.isGuest {
		details += ", shared with other mounts"
	}
	if o.Source.Health().Down {
		details = "the source cannot be reached yet; " + details
	}
	if s.metrics != nil {
		details += fmt.Sprintf(", metrics at http://%s/metrics", s.metrics.Addr())
	}
	if s.log != nil {
		details += ", log in " + s.log.Name()
	}
	if s.Warning != "" {
		details += "; warning: " + s.Warning
	}
	return fmt.Sprintf("%s is mounted at %s (%s)", o.SourceName, o.MountPoint, details)
}
