// Package when reads times and durations as people type them. It refuses what
// could mean two things.
package when

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

var units = map[string]time.Duration{
	"ms": time.Millisecond, "s": time.Second, "sec": time.Second, "second": time.Second, "m": time.Minute, "min": time.Minute,
	"minute": time.Minute, "h": time.Hour, "hr": time.Hour, "hour": time.Hour, "d": day, "day": day, "w": 7 * day, "week": 7 * day,
	"month": 30 * day, "y": 365 * day, "year": 365 * day,
}

var (
	amount   = regexp.MustCompile(`^(\d+(?:\.\d+)?|an? )\s*([a-z]+)[\s,]*(?:and )?`)
	clock    = regexp.MustCompile(`(?:^|\s)(?:at )?(\d{1,2})(?:(?::(\d\d)(?::(\d\d)(\.\d+)?)?)\s*([ap]m)?|\s*([ap]m))(?:\s*(z|utc|gmt|[+-]\d\d:?\d\d))?(?:\s|$)`)
	numeric  = regexp.MustCompile(`^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)$`)
	ordinal  = regexp.MustCompile(`(\d)(?:st|nd|rd|th)\b`)
	isoT     = regexp.MustCompile(`(\d)t(\d)`)
	weekday  = regexp.MustCompile(`^(?:last )?(sun|mon|tue|wed|thu|fri|sat)(?:[a-z]*day)?\b\s*`)
	zoneName = regexp.MustCompile(` [a-z]{3,4}$`)
)

// Duration reads "90m", "2 hours", "1d 12h" and the like.
func Duration(text string) (time.Duration, error) {
	rest := strings.ToLower(strings.TrimSpace(text))
	if rest == "0" {
		return 0, nil
	}
	var total float64
	for first := true; first || rest != ""; first = false {
		match := amount.FindStringSubmatch(rest)
		if match == nil {
			return 0, fmt.Errorf("%q is not a length of time; try 90m, 12h or 30d", text)
		}
		unit := units[match[2]]
		if unit == 0 {
			unit = units[strings.TrimSuffix(match[2], "s")]
		}
		count, err := strconv.ParseFloat(match[1], 64)
		if err != nil {
			count = 1 // "an hour"
		}
		if total += count * float64(unit); unit == 0 || total > math.MaxInt64/2 {
			return 0, fmt.Errorf("%q is not a length of time that Ficus knows; try 90m, 12h or 30d", text)
		}
		rest = rest[len(match[0]):]
	}
	return time.Duration(total), nil
}

// Past reads a moment that is not after now. Without a zone it is in now's, and a
// day alone means its start.
func Past(text string, now time.Time) (time.Time, error) {
	moment, err := parse(strings.Join(strings.Fields(strings.ToLower(text)), " "), now)
	switch {
	case err != nil:
		return moment, fmt.Errorf("cannot read the time %q: %w", text, err)
	case moment.After(now):
		return moment, fmt.Errorf("%q is %s, which is still to come", text, moment.Format(time.DateTime))
	}
	return moment, nil
}

var errUnknown = errors.New(`try "2h ago", "yesterday 14:30" or "2026-03-25 14:30"`)

func parse(text string, now time.Time) (time.Time, error) {
	if text == "now" {
		return now, nil
	}
	if length, isAgo := strings.CutSuffix(text, " ago"); isAgo {
		d, err := Duration(length)
		return now.Add(-d), err
	}
	if seconds, isUnix := strings.CutPrefix(text, "@"); isUnix {
		d, err := time.ParseDuration(seconds + "s")
		if err != nil {
			return now, errUnknown
		}
		return time.Unix(0, int64(d)), nil
	}
	text = isoT.ReplaceAllString(text, "$1 $2")
	sinceMidnight, zone := time.Duration(0), now.Location()
	if match := clock.FindStringSubmatch(text); match != nil {
		var err error
		if sinceMidnight, zone, err = readClock(match, zone); err != nil {
			return now, err
		}
		text = strings.Replace(text, match[0], " ", 1)
	} else if text == "" {
		return now, errUnknown
	}
	date, err := readDate(text, now.In(zone))
	if err != nil {
		return now, err
	}
	return fromWallClock(date.Add(sinceMidnight), zone)
}

func readClock(match []string, zone *time.Location) (time.Duration, *time.Location, error) {
	number := func(text string) int {
		n, _ := strconv.Atoi(text) // what is left out is zero
		return n
	}
	hour, minute, second, half := number(match[1]), number(match[2]), number(match[3]), match[5]+match[6]
	if hour > 23 || minute > 59 || second > 59 || half != "" && (hour == 0 || hour > 12) {
		return 0, nil, fmt.Errorf("there is no time of day %q", strings.TrimSpace(match[0]))
	}
	if half != "" {
		hour %= 12
	}
	if half == "pm" {
		hour += 12
	}
	if offset := strings.ReplaceAll(match[7], ":", ""); len(offset) == len("+0100") {
		zone = time.FixedZone("", number(offset[:3])*3600+number(offset[:1]+offset[3:])*60)
	} else if offset != "" {
		zone = time.UTC
	}
	fraction, _ := time.ParseDuration("0" + match[4] + "s")
	return time.Duration(hour*3600+minute*60+second)*time.Second + fraction, zone, nil
}

// readDate returns the start of a day, as if in UTC.
func readDate(text string, now time.Time) (time.Time, error) {
	today := time.Date(now.Year(), now.Month(), now.Day(), 0, 0, 0, 0, time.UTC)
	text = strings.Join(strings.Fields(strings.NewReplacer(",", " ", " of ", " ").Replace(ordinal.ReplaceAllString(text, "$1"))), " ")
	if match := weekday.FindStringSubmatch(text); match != nil {
		if text = text[len(match[0]):]; text == "" {
			date := today.Add(-day)
			for !strings.EqualFold(date.Weekday().String()[:3], match[1]) {
				date = date.Add(-day)
			}
			return date, nil
		}
	}
	switch text {
	case "", "today":
		return today, nil
	case "yesterday":
		return today.Add(-day), nil
	}
	if match := numeric.FindStringSubmatch(text); match != nil {
		return readNumbers(match)
	}
	for _, layout := range []string{"2006-1-2", "2006/1/2", "2006.1.2", "20060102", "2 Jan 2006", "2 January 2006", "Jan 2 2006", "January 2 2006", "2-Jan-2006"} {
		if date, err := time.Parse(layout, text); err == nil {
			return date, nil
		}
		// A day without a year is the last such day.
		for year := today.Year(); year >= today.Year()-1 && strings.HasSuffix(layout, " 2006"); year-- {
			if date, err := time.Parse(layout, fmt.Sprint(text, " ", year)); err == nil && !date.After(today) {
				return date, nil
			}
		}
	}
	if zoneName.MatchString(" " + text) {
		return today, fmt.Errorf("%w; give a zone as UTC or +0100", errUnknown)
	}
	return today, errUnknown
}

// readNumbers reads a date that does not say whether the day or the month is first.
func readNumbers(match []string) (time.Time, error) {
	if len(match[3]) == 2 {
		return time.Time{}, errors.New("it is ambiguous which number is the year; write it as YYYY-MM-DD")
	}
	text := strings.Join(match[1:], " ")
	dayFirst, dayErr := time.Parse("2 1 2006", text)
	monthFirst, monthErr := time.Parse("1 2 2006", text)
	switch asDay, asMonth := dayErr == nil, monthErr == nil; {
	case !asDay && !asMonth:
		return dayFirst, errors.New("there is no such day")
	case !asDay:
		return monthFirst, nil
	case !asMonth || dayFirst.Equal(monthFirst):
		return dayFirst, nil
	}
	return dayFirst, fmt.Errorf("it is ambiguous; write %s or %s", dayFirst.Format(time.DateOnly), monthFirst.Format(time.DateOnly))
}

// fromWallClock finds the one moment at which a zone's clocks showed a time.
func fromWallClock(wall time.Time, zone *time.Location) (time.Time, error) {
	var moments []time.Time
	for _, near := range []time.Time{wall.Add(-day), wall.Add(day)} {
		_, offset := near.In(zone).Zone()
		moment := wall.Add(-time.Duration(offset) * time.Second).In(zone)
		if _, actual := moment.Zone(); actual == offset && (len(moments) == 0 || !moments[0].Equal(moment)) {
			moments = append(moments, moment)
		}
	}
	switch len(moments) {
	case 0:
		return wall, errors.New("the clocks skipped that time")
	case 2:
		const layout = "2006-01-02 15:04 -0700"
		return wall, fmt.Errorf("it is ambiguous, as the clocks went back; write %s or %s", moments[0].Format(layout), moments[1].Format(layout))
	}
	return moments[0], nil
}
