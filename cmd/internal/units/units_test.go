package units

import (
	"math"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestParseBytes(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "12 bytes": 12, "7B": 7, "512MiB": 512 * MiB, "512mi": 512 * MiB,
		"10G": 10 * GiB, "10g\r\n": 10 * GiB, "1.5 gb": 1_500_000_000, " .5\u00a0KiB": 512, "1kB": 1000,
		"9223372036854775807": math.MaxInt64,
	} {
		if got, err := ParseBytes(text); got != want || err != nil {
			t.Errorf("ParseBytes(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseBytesRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"": "not a size", "-1G": "not a size", "G": "not a size", "1 0": "not a size", "1e3": "not a size",
		"25%": "not a size", "1,5G": "comma", "8EiB": "too large", "99999999999999999999": "too large",
	} {
		if _, err := ParseBytes(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseBytes(%q): %v; want %q", text, err, want)
		}
	}
}

func TestAmount(t *testing.T) {
	for text, want := range map[string]int64{"25%": 250, "12.5 %": 125, "0%": 0, "100%": 1000, "2KiB": 2048} {
		if amount, err := ParseAmount(text); amount.Of(1000) != want || err != nil {
			t.Errorf("%q of 1000 = %d, %v; want %d", text, amount.Of(1000), err, want)
		}
	}
	for _, text := range []string{"101%", "-1%", "%", "5%G"} {
		if _, err := ParseAmount(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestFormatBytes(t *testing.T) {
	for size, want := range map[int64]string{
		0: "0 B", 100: "100 B", 1023: "1023 B", KiB: "1 KiB", 100 * MiB: "100 MiB",
		10 * GiB: "10 GiB", 3 * GiB / 2: "1.5 GiB", 1234567: "1.18 MiB", -2 * KiB: "-2 KiB",
	} {
		if got := FormatBytes(size); got != want {
			t.Errorf("FormatBytes(%d) = %q, want %q", size, got, want)
		}
	}
}

func TestFormattedSizesReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.Int64Range(0, 1<<62).Draw(t, "size")
		got, err := ParseBytes(FormatBytes(size))
		if err != nil || math.Abs(float64(got-size)) > float64(size)/100 {
			t.Fatalf("%d was written as %q and read as %d, %v", size, FormatBytes(size), got, err)
		}
	})
}

func FuzzParseAmount(f *testing.F) {
	for _, seed := range []string{"512MiB", "1.5 gb", "25%", "7.99e", "1,5"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if amount, err := ParseAmount(text); err == nil && amount.Of(1<<50) < 0 {
			t.Fatalf("%q is negative", text)
		}
	})
}
