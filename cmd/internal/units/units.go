// Package units reads and writes sizes and switches as people do.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// Binary sizes.
const (
	KiB int64 = 1 << (10 * (iota + 1))
	MiB
	GiB
)

var (
	sizePattern    = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) ?([kmgtpe]i?)?(b|bytes?)?$`)
	percentPattern = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) ?%$`)
)

// ParseBytes reads a size such as "512MiB", "10G" or "1.5 gb", in any case. As
// in GNU coreutils, G and GiB are powers of 1024 and GB is a power of 1000.
func ParseBytes(text string) (int64, error) {
	match := sizePattern.FindStringSubmatch(tidy(text))
	if match == nil {
		if strings.Contains(text, ",") {
			return 0, fmt.Errorf("%q is not a size: leave the comma out, or write a decimal point as in 1.5GiB", text)
		}
		return 0, fmt.Errorf("%q is not a size: write a number and a unit, such as 512MiB or 10G", text)
	}
	number, prefix, suffix := match[1], match[2], match[3]
	if len(prefix) == 1 && suffix == "" {
		prefix += "i"
	}
	size, err := humanize.ParseBytes(number + prefix)
	if err != nil || size > math.MaxInt64 {
		return 0, fmt.Errorf("%q is too large: a size must be under 8 EiB", text)
	}
	return int64(size), nil
}

// An Amount is a number of bytes, or a share of a whole that is known later.
type Amount struct {
	bytes   int64
	percent float64
}

// ParseAmount reads what ParseBytes does, or a percentage such as "25%".
func ParseAmount(text string) (Amount, error) {
	if !strings.Contains(text, "%") {
		bytes, err := ParseBytes(text)
		return Amount{bytes: bytes}, err
	}
	if match := percentPattern.FindStringSubmatch(tidy(text)); match != nil {
		if percent, err := strconv.ParseFloat(match[1], 64); err == nil && percent <= 100 {
			return Amount{percent: percent}, nil
		}
	}
	return Amount{}, fmt.Errorf("%q is not a percentage: write one from 0%% to 100%%", text)
}

// Of returns the amount in bytes. Only a percentage depends on whole.
func (a Amount) Of(whole int64) int64 {
	if a.percent == 100 {
		return whole
	}
	return a.bytes + int64(float64(whole)*a.percent/100)
}

// FormatBytes writes a size in binary units to three digits or so: "512 MiB", "1.5 GiB".
func FormatBytes(size int64) string {
	sign, magnitude := "", uint64(size)
	if size < 0 {
		sign, magnitude = "-", -magnitude
	}
	number, unit, _ := strings.Cut(humanize.IBytesN(magnitude, 3), " ")
	if strings.Contains(number, ".") {
		number = strings.TrimSuffix(strings.TrimRight(number, "0"), ".")
	}
	return sign + number + " " + unit
}

// tidy lowers the case and leaves single plain spaces between words only.
func tidy(text string) string {
	return strings.ToLower(strings.Join(strings.Fields(text), " "))
}

// ParseSwitch reads on, off and the other words for them.
func ParseSwitch(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "on", "true", "yes", "1":
		return true, nil
	case "off", "false", "no", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither on nor off; write one of the two", text)
}
