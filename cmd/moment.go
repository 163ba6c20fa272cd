package cmd

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// momentPattern is a date with the year first, and perhaps a time and a zone. Other orders are ambiguous.
var momentPattern = regexp.MustCompile(`^(\d{4})[-/.](\d\d?)[-/.](\d\d?)` +
	`(?:[t _,]+(\d\d?):?(\d\d)(?::?(\d\d(?:[.,]\d+)?))? ?(am|pm)?)?` +
	` ?(z|utc|gmt|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?(?: utc)?)?$`)

var compactDate = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)(\D|$)`)

var zonePattern = regexp.MustCompile(`([-+])(\d\d?):?(\d\d)?(?: utc)?$`)

// wordyLayouts name the month, so their order does not matter.
var wordyLayouts = []string{"2 Jan 2006", "2 January 2006", "Jan 2 2006", "January 2 2006"}

// parseMoment reads a time in the past. A day alone means its start, and without a zone it is that of now.
func parseMoment(text string, now time.Time) (time.Time, error) {
	t, ok := readMoment(strings.ToLower(strings.Join(strings.Fields(text), " ")), now)
	switch {
	case !ok:
		return t, fmt.Errorf("%q is not a time; write it as 2025-02-01, '2025-02-01 14:30', 2025-02-01T14:30:00Z or '3 days ago'", text)
	case t.After(now):
		return t, fmt.Errorf("%s is still to come; give a time in the past", t.Format(momentLayout))
	case t.Unix() <= 0:
		return t, fmt.Errorf("%s is before any bucket was; give a later time", t.Format(momentLayout))
	}
	return t, nil
}

const momentLayout = "2006-01-02 15:04:05 -0700"

func readMoment(text string, now time.Time) (time.Time, bool) {
	today := time.Date(now.Year(), now.Month(), now.Day(), 0, 0, 0, 0, now.Location())
	if t, ok := map[string]time.Time{"now": now, "today": today, "yesterday": today.AddDate(0, 0, -1)}[text]; ok {
		return t, true
	}
	if length, ok := strings.CutSuffix(text, " ago"); ok {
		ago, err := parseDuration(length)
		return now.Add(-ago), err == nil
	}
	if digits, ok := strings.CutPrefix(text, "@"); ok {
		seconds, err := strconv.ParseUint(digits, 10, 40)
		return time.Unix(int64(seconds), 0).In(now.Location()), err == nil
	}
	if parts := momentPattern.FindStringSubmatch(compactDate.ReplaceAllString(text, "$1-$2-$3$4")); parts != nil {
		return momentOf(parts[1:], now.Location())
	}
	for _, layout := range wordyLayouts {
		for _, clock := range []string{"", " 15:04", " 15:04:05"} {
			if t, err := time.ParseInLocation(layout+clock, strings.ReplaceAll(text, ",", ""), now.Location()); err == nil {
				return t, true
			}
		}
	}
	return time.Time{}, false
}

// momentOf takes the groups of momentPattern.
func momentOf(parts []string, zone *time.Location) (time.Time, bool) {
	number := func(digits string) int {
		n, _ := strconv.Atoi(digits) // 0 if there are none
		return n
	}
	year, month, day, hour, minute := number(parts[0]), number(parts[1]), number(parts[2]), number(parts[3]), number(parts[4])
	seconds, _ := time.ParseDuration(strings.Replace(parts[5], ",", ".", 1) + "s") // 0 if there are none
	if parts[6] != "" && (hour == 0 || hour > 12) {
		return time.Time{}, false
	}
	hour += map[string]int{"am": hour%12 - hour, "pm": hour%12 + 12 - hour}[parts[6]]
	if offset := zonePattern.FindStringSubmatch(parts[7]); offset != nil {
		zone = time.FixedZone("", number(offset[1]+"1")*(number(offset[2])*3600+number(offset[3])*60))
	} else if parts[7] != "" {
		zone = time.UTC
	}
	t := time.Date(year, time.Month(month), day, hour, minute, 0, 0, zone)
	return t.Add(seconds), t.Day() == day && int(t.Month()) == month && minute < 60 && seconds < time.Minute
}
