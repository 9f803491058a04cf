package when

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

// now is a Friday in Berlin, where the clocks went back on 25 October.
func now(t *testing.T) time.Time {
	t.Helper()
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	return time.Date(2026, time.November, 20, 15, 0, 0, 0, berlin)
}

func TestPast(t *testing.T) {
	for text, want := range map[string]string{
		"2h ago":                          "2026-11-20T13:00:00+01:00",
		" 1 Day 30 minutes ago ":          "2026-11-19T14:30:00+01:00",
		"an hour ago":                     "2026-11-20T14:00:00+01:00",
		"1.5s ago":                        "2026-11-20T14:59:58.5+01:00",
		"1h30m ago":                       "2026-11-20T13:30:00+01:00",
		"14:30":                           "2026-11-20T14:30:00+01:00",
		"12am":                            "2026-11-20T00:00:00+01:00",
		"yesterday":                       "2026-11-19T00:00:00+01:00",
		"yesterday at 5:15 PM":            "2026-11-19T17:15:00+01:00",
		"last Friday 9am":                 "2026-11-13T09:00:00+01:00",
		"2026-07-01":                      "2026-07-01T00:00:00+02:00",
		"2026-11-02 08:09:10":             "2026-11-02T08:09:10+01:00",
		"2026-11-02T08:09:10.25Z":         "2026-11-02T09:09:10.25+01:00",
		"2026-11-02T08:09:10-03:30":       "2026-11-02T12:39:10+01:00",
		"2026-10-25 02:30 +0200":          "2026-10-25T02:30:00+02:00",
		"Nov 3rd, 2026 3pm":               "2026-11-03T15:00:00+01:00",
		"3 november":                      "2026-11-03T00:00:00+01:00",
		"24 Dec":                          "2025-12-24T00:00:00+01:00",
		"Tue Nov  3 10:00:00 UTC 2026":    "2026-11-03T11:00:00+01:00",
		"Tue, 03 Nov 2026 10:00:00 +0000": "2026-11-03T11:00:00+01:00",
		"11/13/2026":                      "2026-11-13T00:00:00+01:00",
		"13.11.2026 10:00":                "2026-11-13T10:00:00+01:00",
		"05/05/2026":                      "2026-05-05T00:00:00+02:00",
		"@1790000000.5":                   "2026-09-21T16:13:20.5+02:00",
	} {
		got, err := Past(text, now(t))
		if spelled := got.In(now(t).Location()).Format(time.RFC3339Nano); err != nil || spelled != want {
			t.Errorf("%q: got %s, %v; want %s", text, spelled, err, want)
		}
	}
}

func TestPastRefuses(t *testing.T) {
	for text, says := range map[string]string{
		"01/02/2026":           "2026-02-01 or 2026-01-02",
		"13/11/26":             "ambiguous",
		"2026-10-25 02:30":     "ambiguous, as the clocks went back",
		"2026-03-29 02:30":     "skipped",
		"31/31/2026":           "no such day",
		"2026-02-30":           "cannot read",
		"25:00":                "no time of day",
		"16:00":                "still to come",
		"2026-11-02 10:00 CST": "give a zone",
		"2 parsecs ago":        "not a length of time",
		"9999999 years ago":    "not a length of time",
		"2h":                   `try "2h ago"`,
		"":                     "cannot read",
	} {
		if got, err := Past(text, now(t)); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, says)
		}
	}
}
