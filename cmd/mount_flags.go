package cmd

import (
	"errors"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/backing"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/frame"
	"github.com/emberfs/emberfs/internal/meta"
	"github.com/emberfs/emberfs/internal/prefetch"
	"github.com/emberfs/emberfs/policy"
)

func mountFlags() []cli.Flag {
	derived := func(name, rule, usage string) cli.Flag {
		return &cli.StringFlag{Name: name, DefaultText: rule, Usage: usage}
	}
	toggle := func(name, usage string) cli.Flag { return &cli.BoolFlag{Name: name, Usage: usage} }
	return slices.Concat(
		group("Common",
			derived("ram-size", "512MiB, less on a small machine", "`SIZE` of the RAM tier, or a percentage of memory; 0 turns it off"),
			derived("flash-size", "10GiB, less on a small disk", "`SIZE` of everything in the cache directory, or a percentage of its disk; 0 turns it off"),
			derived("cache-dir", "one for each source in ~/.cache/emberfs", "keep the flash tier in `DIR`; mounts that name the same one share their cache"),
			valueFlag("metadata-ttl", "1m", "the longest `TIME` that a change at the source stays unseen; 0s checks at every open, and forever never"),
			toggle("daemon", "go to the background once the mount is ready"),
			toggle("supervise", "keep the mount, and all that is open in it, through a crash of the serving process"),
			toggle("allow-other", "let other users read the mount, as far as modes and ACLs allow"),
		),
		group("S3",
			valueFlag("endpoint", "", "`URL` of an S3-compatible store"),
			valueFlag("region", "", "the bucket's `REGION`"),
			valueFlag("profile", "", "the AWS profile `NAME`"),
			toggle("anonymous", "read a public bucket without credentials"),
			toggle("requester-pays", "accept the charges of a Requester Pays bucket"),
			derived("addressing", "path with an endpoint, otherwise virtual", "`path|virtual`: name the bucket in the path or in the host name"),
		),
		group("Snapshots and replays",
			valueFlag("snapshot", "", "show the tree in `FILE`, from 'emberfs snapshot', and never ask the source about a name; it may be s3://bucket/key"),
			valueFlag("record", "", "note in `FILE` what programs read, for --replay"),
			valueFlag("replay", "", "fetch what `FILE` has recorded, ahead of the programs; it may be s3://bucket/key"),
		),
		group("Fetching",
			valueFlag("prefetch", "auto", "`auto|eager|files|off`: prefetch up to ten times what is read, without that bound, only within files that are being read, or never"),
			derived("max-bandwidth", "no limit", "fetch at most `SIZE` a second from the source, readers first"),
			valueFlag("timeout", "30s", "the longest `TIME` that a call waits for a source that makes no progress"),
			derived("negative-ttl", "the same as --metadata-ttl", "the longest `TIME` that a name is taken to be missing, if that is to be shorter"),
			valueFlag("hedge", "on", "`on|off`: send a hedged request when one to S3 is well behind"),
			&cli.StringFlag{Name: oldHedgeFlag, Value: "on", Hidden: true, Usage: "`on|off`: the earlier name of --hedge"},
		),
		group("Owners, modes and mount options",
			valueFlag("uid", "", "show `USER`, a name or number, as the owner of everything"),
			valueFlag("gid", "", "show `GROUP`, a name or number, as the group of everything"),
			valueFlag("file-mode", "", "show files with the octal `MODE`"),
			valueFlag("dir-mode", "", "show folders with the octal `MODE`"),
			valueFlag("o", "", "`OPTIONS` as in fstab: flags without their dashes, and noexec and the like, with commas between"),
		),
		group("Sharing between machines",
			valueFlag("shared-cache", "", "share blocks with other machines through the Redis or Valkey at `URL`; the password may be in "+sharedPasswordVariable),
			valueFlag("shared-name", "", "the `NAME` of a directory source in the shared cache, the same on every machine"),
		),
		group("Logs and measurements",
			derived("log-file", "standard error; with --daemon, a file that the ready line names", "append the log to `FILE`"),
			valueFlag("log-level", "info", "`LEVEL`: debug, info, warn or error"),
			valueFlag("log-format", "text", "`FORMAT`: text or json"),
			valueFlag("metrics-address", "", "serve Prometheus metrics at /metrics on `HOST:PORT`"),
			valueFlag("trace", "", "record the blocks that are read to `FILE`, for 'emberfs simulate'"),
		),
		group("Tuning the cache",
			valueFlag("compression", "s2", "`CODEC`: none, s2, zstd or zstd-best"),
			valueFlag("block-size", "256KiB", "`SIZE` of the unit that is fetched and cached"),
			derived("segment-size", "derived from the flash size", "`SIZE` of the unit that is written to flash and reclaimed"),
			valueFlag("ram-policy", "clfus", "`POLICY` of the RAM tier: clfus or s3fifo"),
			valueFlag("flash-policy", policy.DefaultFlashPolicy, "`POLICY` of the flash tier: ripq-reuse, ripq-slru-L, ripq-gdsf-L or s3fifo"),
			valueFlag("policy", "", "`s3fifo` for both tiers"),
			valueFlag("flash-admission", "on", "`on|off`: once flash is full, turn away blocks that are unlikely to be read again"),
		),
	)
}

func valueFlag(name, initial, usage string) cli.Flag {
	return &cli.StringFlag{Name: name, Value: initial, Usage: usage}
}

// mountFlagsNamed returns some of mount's flags, in mount's order, for another command.
func mountFlagsNamed(names ...string) []cli.Flag {
	return slices.DeleteFunc(mountFlags(), func(f cli.Flag) bool { return !slices.Contains(names, f.Names()[0]) })
}

// group puts flags under one heading in the help.
func group(heading string, flags ...cli.Flag) []cli.Flag {
	for _, flag := range flags {
		switch f := flag.(type) {
		case *cli.StringFlag:
			f.Category = heading
		case *cli.BoolFlag:
			f.Category = heading
		}
	}
	return flags
}

// oldHedgeFlag is the earlier name of --hedge. The setting is handed over under
// this name however it was given, because the server that merges a restart's
// settings with the saved ones, or that takes them over, may know no other.
const oldHedgeFlag = "second-requests"

const sharedPasswordVariable = "EMBERFS_SHARED_CACHE_PASSWORD"

func readMountConfig(s *settings, source, mountPoint string) (*setup.Config, error) {
	config := &setup.Config{
		Source:  source,
		Backing: readSourceOptions(s),
		Service: service.Options{
			MountPoint:       mountPoint,
			AllowUnreachable: allowsUnreachable(s.values["o"].Text),
			CacheOptions: service.CacheOptions{
				CacheDir:    get(s, "cache-dir", setup.ExpandHome),
				BlockSize:   get(s, "block-size", units.ParseBytes),
				SegmentSize: get(s, "segment-size", units.ParseBytes),
				RAMPolicy:   get(s, "ram-policy", checkedName(policy.CheckRAMPolicy)),
				FlashPolicy: get(s, "flash-policy", checkedName(policy.CheckFlashPolicy)),
				Compression: get(s, "compression", checkedName(checkCodec)),
				Admission:   get(s, "flash-admission", units.ParseSwitch),
			},
			MetadataTTL:    get(s, "metadata-ttl", parseTTL),
			NegativeTTL:    get(s, "negative-ttl", parseOptionalTTL),
			Prefetch:       get(s, "prefetch", prefetch.ParseMode),
			MaxBandwidth:   get(s, "max-bandwidth", parseBandwidth),
			AllowOther:     get(s, "allow-other", units.ParseSwitch),
			UID:            get(s, "uid", parseUser),
			GID:            get(s, "gid", parseGroup),
			FileMode:       get(s, "file-mode", parseMode),
			DirMode:        get(s, "dir-mode", parseMode),
			MountOptions:   s.kernelOptions,
			SharedCache:    get(s, "shared-cache", unlessOff(trimmed)),
			SharedName:     get(s, "shared-name", trimmed),
			SharedPassword: s.getenv(sharedPasswordVariable),
		},
		RAMSize:        get(s, "ram-size", parseTierSize),
		FlashSize:      get(s, "flash-size", parseTierSize),
		Daemon:         get(s, "daemon", units.ParseSwitch),
		Supervise:      get(s, "supervise", units.ParseSwitch),
		MetricsAddress: get(s, "metrics-address", unlessOff(parseAddress)),
		TraceFile:      get(s, "trace", unlessOff(setup.ExpandHome)),
		SnapshotFile:   get(s, "snapshot", setup.ExpandHome),
		RecordFile:     get(s, "record", unlessOff(setup.ExpandHome)),
		ReplayFile:     get(s, "replay", unlessOff(setup.ExpandHome)),
		LogFile:        get(s, "log-file", setup.ExpandHome),
		LogLevel:       get(s, "log-level", parseLogLevel),
		LogJSON:        get(s, "log-format", oneOf("text", "json")) == "json",
	}
	if o := config.Service; s.err == nil && o.SharedCache != "" && o.SharedName == "" && !setup.IsURL(source) {
		return nil, errors.New("a directory's path may mean other files on other machines, so --shared-cache needs a name for it; add --shared-name NAME, the same on each machine")
	}
	if config.SnapshotFile != "" {
		config.Service.MetadataTTL, config.Service.NegativeTTL = meta.Forever, nil
	}
	switch replays := s.err == nil && config.ReplayFile != ""; {
	case replays && config.Service.Prefetch == prefetch.Off:
		return nil, errors.New("--replay is a kind of prefetching, so it cannot go with --prefetch off; give --prefetch files for little else")
	case replays && config.Service.MetadataTTL == 0:
		return nil, errors.New("--replay looks names up ahead of the programs, which is of no use with --metadata-ttl 0s; give a longer one")
	}
	return config, s.err
}

func readSourceOptions(s *settings) backing.Options {
	return backing.Options{
		Timeout:       get(s, "timeout", parseTimeout),
		NoHedging:     !get(s, oldHedgeFlag, units.ParseSwitch),
		Endpoint:      get(s, "endpoint", trimmed),
		Addressing:    get(s, "addressing", oneOf("path", "virtual")),
		Region:        strings.ToLower(get(s, "region", trimmed)),
		Profile:       get(s, "profile", trimmed),
		Anonymous:     get(s, "anonymous", units.ParseSwitch),
		RequesterPays: get(s, "requester-pays", units.ParseSwitch),
	}
}

// unlessOff lets the word off stand for no value, so that a restart can take one away.
func unlessOff(parse func(string) (string, error)) func(string) (string, error) {
	return func(text string) (string, error) {
		if setup.IsOff(text) {
			return "", nil
		}
		return parse(text)
	}
}

func checkCodec(name string) error {
	_, err := frame.ParseCodec(name)
	return err
}
