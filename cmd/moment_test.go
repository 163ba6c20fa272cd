package cmd

import (
	"testing"
	"time"
)

var momentNow = time.Date(2025, 6, 15, 10, 30, 0, 0, time.FixedZone("", 2*3600))

func TestMomentsAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"2025-02-01": "2025-01-31T22:00:00Z", " 2025/2/1 ": "2025-01-31T22:00:00Z", "20250201": "2025-01-31T22:00:00Z",
		"2025-02-01 14:30": "2025-02-01T12:30:00Z", "2025-02-01  2:30 PM": "2025-02-01T12:30:00Z", "2025-02-01 12:30am utc": "2025-02-01T00:30:00Z",
		"2025-02-01T14:30:05Z": "2025-02-01T14:30:05Z", "2025-02-01t14:30:05.25-05:30": "2025-02-01T20:00:05.25Z", "20250201T143005Z": "2025-02-01T14:30:05Z",
		"2025-02-01 14:30:05 +0100": "2025-02-01T13:30:05Z", "2025-02-01 14:30 UTC+1": "2025-02-01T13:30:00Z", "2025-02-01 UTC": "2025-02-01T00:00:00Z",
		"1 Feb 2025": "2025-01-31T22:00:00Z", "February 1, 2025 14:30": "2025-02-01T12:30:00Z", "@1738368000": "2025-02-01T00:00:00Z",
		"Yesterday": "2025-06-13T22:00:00Z", "3 days ago": "2025-06-12T08:30:00Z", "90m ago": "2025-06-15T07:00:00Z",

		"": "", "01/02/2025": "", "2025-02-30": "", "2025-13-01": "", "2025-02-01 25:00": "", "2025-02-01 14:61": "", "2025-02-01 14:30 pm": "",
		"2025-02-01 14:30 CET": "", "2025-06-16": "", "1969-01-01": "", "soon": "", "1738368000": "", "2025-02": "", "2025-0201": "", "202521": "",
	} {
		moment, err := parseMoment(text, momentNow)
		if got := moment.UTC().Format(time.RFC3339Nano); err != nil && want != "" || err == nil && got != want {
			t.Errorf("%q: %s, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzParseMoment(f *testing.F) {
	for _, seed := range []string{"2025-02-01t14:30:05.25-05:30", "3 days ago", "@1", "1 Feb 2025 14:30"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		moment, err := parseMoment(text, momentNow)
		if err != nil {
			return
		}
		if again, err := parseMoment(moment.UTC().Format(time.RFC3339Nano), momentNow); err != nil || !again.Equal(moment) {
			t.Errorf("%v came back as %v, %v", moment, again, err)
		}
	})
}
