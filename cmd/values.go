package cmd

import (
	"fmt"
	"log/slog"
	"math"
	"net"
	"os/user"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/emberfs/emberfs/cmd/internal/units"
	"github.com/emberfs/emberfs/internal/meta"
)

func trimmed(text string) (string, error) { return strings.TrimSpace(text), nil }

// checkedName returns a parser of a name that may be typed in any case.
func checkedName(check func(string) error) func(string) (string, error) {
	return func(text string) (string, error) {
		name := strings.ToLower(strings.TrimSpace(text))
		return name, check(name)
	}
}

func oneOf(names ...string) func(string) (string, error) {
	return checkedName(func(name string) error {
		if !slices.Contains(names, name) {
			return fmt.Errorf("%q is not a choice here; write %s", name, strings.Join(names, " or "))
		}
		return nil
	})
}

func parseLogLevel(text string) (slog.Level, error) {
	var level slog.Level
	name := strings.Replace(strings.ToLower(strings.TrimSpace(text)), "warning", "warn", 1)
	if level.UnmarshalText([]byte(name)) != nil {
		return 0, fmt.Errorf("%q is not a level; write debug, info, warn or error", text)
	}
	return level, nil
}

// parseTierSize refuses a size so small that its unit was surely left out.
func parseTierSize(text string) (*units.Amount, error) {
	amount, err := units.ParseAmount(text)
	if size := amount.Of(0); size > 0 && size < units.MiB {
		return nil, fmt.Errorf("%q is under 1 MiB; write a size with its unit, such as 512MiB, or 0 to turn the tier off", text)
	}
	return &amount, err
}

var (
	durationPart  = regexp.MustCompile(`(\d+\.?\d*|\.\d+) ?([a-zµ]*) ?`)
	durationUnits = map[string]time.Duration{
		"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond,
		"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": 24 * time.Hour, "day": 24 * time.Hour, "days": 24 * time.Hour,
	}
)

// parseDuration reads "90s", "1h30m", "5 min" or "7d". A bare number is seconds,
// as in other FUSE tools.
func parseDuration(text string) (time.Duration, error) {
	tidy := strings.ToLower(strings.Join(strings.Fields(text), " "))
	parts := durationPart.FindAllStringSubmatch(tidy, -1)
	valid := len(parts) > 0 && durationPart.ReplaceAllString(tidy, "") == ""
	var total float64
	for _, part := range parts {
		if part[2] == "" && len(parts) == 1 {
			part[2] = "s"
		}
		number, err := strconv.ParseFloat(part[1], 64)
		unit, known := durationUnits[part[2]]
		valid = valid && known && err == nil
		total += number * float64(unit)
	}
	switch {
	case !valid:
		return 0, fmt.Errorf("%q is not a time; write a number and a unit, such as 30s, 5m, 1h or 7d", text)
	case total > float64(36500*24*time.Hour):
		return 0, fmt.Errorf("%q is too long; the most is 36500d", text)
	}
	return time.Duration(math.Round(total)), nil
}

func parseTimeout(text string) (time.Duration, error) {
	timeout, err := parseDuration(text)
	if err == nil && timeout < time.Millisecond {
		return 0, fmt.Errorf("%q leaves the source no time to answer; write a time such as 30s", text)
	}
	return timeout, err
}

// parseBandwidth takes a size, with or without "/s". Zero is no limit.
func parseBandwidth(text string) (int64, error) {
	const least = 64 << 10 // or one block would take longer than programs wait
	rate, err := units.ParseBytes(strings.TrimSuffix(strings.TrimSuffix(strings.TrimSpace(text), "/s"), "/S"))
	if err == nil && rate > 0 && rate < least {
		return 0, fmt.Errorf("%q is too little: give at least 64KiB, in bytes a second with a unit such as 50MiB, or 0 for no limit", text)
	}
	return rate, err
}

func parseMode(text string) (*uint32, error) {
	mode, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "0o"), 8, 32)
	if err != nil || mode > 0o777 {
		return nil, fmt.Errorf("%q is not a mode; write it in octal, from 000 to 777", text)
	}
	return new(uint32(mode)), nil
}

func parseUser(text string) (*uint32, error) {
	if found, err := user.Lookup(strings.TrimSpace(text)); err == nil {
		text = found.Uid
	}
	return parseID(text, "user", "id -u")
}

func parseGroup(text string) (*uint32, error) {
	if found, err := user.LookupGroup(strings.TrimSpace(text)); err == nil {
		text = found.Gid
	}
	return parseID(text, "group", "id -g")
}

func parseID(text, kind, command string) (*uint32, error) {
	id, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	if err != nil || id == math.MaxUint32 {
		return nil, fmt.Errorf("there is no local %s %q; write the number that '%s' prints", kind, text, command)
	}
	return new(uint32(id)), nil
}

// parseAddress reads HOST:PORT. A bare port is on loopback.
func parseAddress(text string) (string, error) {
	address := strings.TrimSpace(text)
	if !strings.Contains(address, ":") {
		address = "127.0.0.1:" + address
	}
	_, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", fmt.Errorf("%q is not an address; write HOST:PORT, such as 127.0.0.1:9567", text)
	}
	return address, nil
}

// parseTTL reads a time, or "forever".
func parseTTL(text string) (time.Duration, error) {
	if strings.EqualFold(strings.TrimSpace(text), "forever") {
		return meta.Forever, nil
	}
	return parseDuration(text)
}

// parseOptionalTTL is for a flag whose absence differs from 0s.
func parseOptionalTTL(text string) (*time.Duration, error) {
	ttl, err := parseTTL(text)
	return &ttl, err
}
