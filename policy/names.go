package policy

import (
	"fmt"
	"strconv"
	"strings"
)

// DefaultFlashPolicy is the flash policy that the name "default" stands for.
const DefaultFlashPolicy = "ripq-reuse"

// maxLevels bounds the L of SLRU-L and GDSF-L: RIPQ cannot tell more levels
// apart than it has sections.
const maxLevels = targetSections

// CheckRAMPolicy returns an error that lists the choices unless [NewRAM] knows name.
func CheckRAMPolicy(name string) error {
	_, err := NewRAM(name, 0, nil)
	return err
}

// CheckFlashPolicy returns an error that lists the choices unless [NewQueue] knows name.
func CheckFlashPolicy(name string) error {
	_, _, err := parseFlashPolicy(name)
	return err
}

func normalize(name string) string {
	return strings.Replace(strings.ToLower(strings.TrimSpace(name)), "s3-fifo", "s3fifo", 1)
}

func parseFlashPolicy(name string) (family string, levels int, err error) {
	clean := normalize(name)
	switch clean {
	case "default", DefaultFlashPolicy:
		return DefaultFlashPolicy, 0, nil
	case "s3fifo":
		return clean, 0, nil
	}
	for _, family := range []string{"ripq-slru", "ripq-gdsf"} {
		if suffix, ok := strings.CutPrefix(clean, family+"-"); ok {
			if levels, err := strconv.Atoi(suffix); err == nil && levels >= 1 && levels <= maxLevels {
				return family, levels, nil
			}
		}
	}
	return "", 0, fmt.Errorf("unknown flash policy %q: use ripq-reuse, s3fifo, ripq-slru-L or ripq-gdsf-L with L from 1 to %d, such as ripq-slru-3", name, maxLevels)
}
