package service

import (
	"fmt"
	"slices"

	"github.com/emberfs/emberfs/cmd/internal/units"
)

// CacheOptions are the settings that all the mounts on a cache have alike.
type CacheOptions struct {
	CacheDir                      string
	RAMSize, FlashSize, BlockSize int64
	SegmentSize                   int64 // 0 derives it
	RAMPolicy, FlashPolicy        string
	Compression                   string
	Admission                     bool
}

// Join gives a mount's options the cache and its settings. It refuses if they differ in one of the given flags.
func (c *Cache) Join(o *Options, given []string) error {
	has, wants := c.opts.cacheSettings(), o.cacheSettings()
	for i, setting := range has {
		if slices.Contains(given, setting.flag) && wants[i] != setting {
			return fmt.Errorf("the cache in %s runs with --%s %s, not %s; leave that out, or change it for all its mounts with 'emberfs restart'",
				c.opts.CacheDir, setting.flag, setting.text, wants[i].text)
		}
	}
	o.Cache, o.CacheOptions = c, c.opts.CacheOptions
	return nil
}

type cacheSetting struct{ flag, text string }

func (o *CacheOptions) cacheSettings() []cacheSetting {
	size := func(bytes int64) string {
		text := units.FormatBytes(bytes)
		if rounded, err := units.ParseBytes(text); err != nil || rounded != bytes {
			return fmt.Sprint(bytes)
		}
		return text
	}
	admission := "off"
	if o.Admission {
		admission = "on"
	}
	return []cacheSetting{
		{"cache-dir", o.CacheDir}, {"ram-size", size(o.RAMSize)}, {"flash-size", size(o.FlashSize)},
		{"block-size", size(o.BlockSize)}, {"segment-size", size(o.SegmentSize)}, {"compression", o.Compression},
		{"ram-policy", o.RAMPolicy}, {"flash-policy", o.FlashPolicy}, {"flash-admission", admission},
	}
}

// CacheFlags returns the names of the flags behind CacheOptions.
func CacheFlags() (names []string) {
	for _, setting := range new(CacheOptions).cacheSettings() {
		names = append(names, setting.flag)
	}
	return names
}
