package cmd

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/emberfs/emberfs/cmd/internal/csi"
	"github.com/emberfs/emberfs/cmd/internal/logging"
	"github.com/emberfs/emberfs/cmd/internal/service"
	"github.com/emberfs/emberfs/cmd/internal/setup"
)

var logFlags = []string{"log-level", "log-format"}

func csiCommand() *cli.Command {
	cacheFlags := slices.DeleteFunc(service.CacheFlags(), func(name string) bool { return name == "cache-dir" })
	return &cli.Command{
		Name:      "csi",
		Usage:     "run a part of the Kubernetes driver",
		ArgsUsage: "plugin|server|prepare",
		Description: `The Helm chart runs these on each node. The plugin answers the kubelet and
mounts, and needs privileges. The server has the cache and serves all the
mounts, and needs none. prepare gives the cache directory to the server's user.

Examples:
  emberfs csi plugin --node-name node-1
  emberfs csi server --cache-dir /ssd/emberfs --ram-size 4G --flash-size 500G`,
		Flags: slices.Concat(
			group("Plugin and server", append(mountFlagsNamed(logFlags...),
				valueFlag("run-dir", "/run/emberfs", "the `DIR` on a tmpfs through which the two talk; the server must be in the plugin's group"),
				valueFlag("metrics-address", "", "serve /metrics, /livez and /readyz on `HOST:PORT`"),
			)...),
			group("Plugin",
				valueFlag("node-name", "", "the node's `NAME` in the cluster"),
				valueFlag("kubelet-dir", "/var/lib/kubelet", "the kubelet's root `DIR`"),
				valueFlag("server-deadline", "10m", "abort a mount that has had no server for `TIME`, so that programs fail and do not hang"),
				valueFlag("inline-endpoints", "", "allow inline volumes, at these `URLS` with commas between; aws stands for AWS itself"),
				valueFlag("directories", "", "allow these `DIRS`, with commas between, as sources of persistent volumes"),
			),
			group("Server", append(mountFlagsNamed(cacheFlags...), valueFlag("cache-dir", "/var/cache/emberfs", "keep the flash tier in `DIR`"))...),
			group("Prepare", valueFlag("uid", "", "the server's `USER`")),
		),
		Action: runCSI,
	}
}

func runCSI(c *cli.Context) error {
	if c.NArg() != 1 {
		return wrongArguments(c, "one of plugin, server and prepare")
	}
	part, err := oneOf("plugin", "server", "prepare")(c.Args().First())
	if err != nil {
		return err
	}
	s := flagSettings(c, os.Getenv)
	log, flush := logging.New(c.App.ErrWriter, get(s, "log-level", parseLogLevel), get(s, "log-format", oneOf("text", "json")) == "json")
	defer flush()
	slog.SetDefault(log)
	// Later signals are swallowed: a process may have to stay until the other has the mounts.
	c.Context, _ = signal.NotifyContext(c.Context, os.Interrupt, syscall.SIGTERM)
	switch part {
	case "plugin":
		return runCSIPlugin(c, s, log)
	case "server":
		return runCSIServer(c, s, log)
	}
	return runCSIPrepare(s, log)
}

func runCSIPlugin(c *cli.Context, s *settings, log *slog.Logger) error {
	o := csi.PluginOptions{
		RunDir: get(s, "run-dir", trimmed), MetricsAddress: get(s, "metrics-address", parseAddress),
		KubeletDir: get(s, "kubelet-dir", trimmed), NodeName: get(s, "node-name", trimmed), ServerDeadline: get(s, "server-deadline", parseTimeout),
		Policy:    csi.Policy{InlineEndpoints: get(s, "inline-endpoints", parseCommaList), Directories: get(s, "directories", parseCommaList)},
		Program:   program(c.App),
		Normalize: func(values map[string]setting) map[string]setting { return (&settings{values: values}).given() },
		Log:       log,
	}
	if s.err != nil {
		return s.err
	}
	if o.NodeName == "" {
		return errors.New("the plugin needs --node-name")
	}
	return csi.RunPlugin(c.Context, o)
}

func runCSIServer(c *cli.Context, s *settings, log *slog.Logger) error {
	o := csi.ServerOptions{
		RunDir: get(s, "run-dir", trimmed), MetricsAddress: get(s, "metrics-address", parseAddress),
		Settings: map[string]setting{"cache-dir": s.values["cache-dir"]}, Program: program(c.App), Log: log,
	}
	if s.err != nil {
		return s.err
	}
	for name, value := range s.given() {
		if slices.Contains(service.CacheFlags(), name) || slices.Contains(logFlags, name) {
			o.Settings[name] = value
		}
	}
	return csi.RunServer(c.Context, o)
}

func runCSIPrepare(s *settings, log *slog.Logger) error {
	dir, user := get(s, "cache-dir", setup.ExpandHome), get(s, "uid", parseUser)
	switch {
	case s.err != nil:
		return s.err
	case user == nil:
		return errors.New("prepare needs --uid")
	}
	if err := csi.PrepareCache(dir, int(*user)); err != nil { // no failure, since pods may be waiting for the server
		log.Error("the server may have to do without the flash tier", "error", err)
	}
	return nil
}

func parseCommaList(text string) ([]string, error) {
	items := strings.Split(text, ",")
	for i, item := range items {
		if items[i] = strings.TrimSpace(item); items[i] == "" {
			return nil, fmt.Errorf("entry %d of the list is empty", i+1)
		}
	}
	return items, nil
}
