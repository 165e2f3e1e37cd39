package codec

import (
	endian "encoding/binary"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

var bigEndian = endian.BigEndian

// epoch is what PostgreSQL counts days and microseconds from, as a Unix time.
const epoch = 946684800

// renderTime renders dates, times and intervals, and reports whether the type is one of those.
// Dates are in the ISO style and intervals in the default one, whatever the session's are: pgx reads no other.
func (t *Types) renderTime(oid uint32, value []byte) (rendered string, ok bool) {
	switch oid {
	case pgtype.DateOID:
		days := int64(int32(bigEndian.Uint32(value)))
		if days == math.MaxInt32 || days == math.MinInt32 {
			return infinity(days), true
		}
		return withEra(time.Unix(epoch+days*86400, 0).UTC(), ""), true
	case pgtype.TimestampOID, pgtype.TimestamptzOID:
		micros := int64(bigEndian.Uint64(value))
		if micros == math.MaxInt64 || micros == math.MinInt64 {
			return infinity(micros), true
		}
		const clock = " 15:04:05.999999"
		moment := time.Unix(epoch+micros/1e6, micros%1e6*1e3).UTC()
		if oid == pgtype.TimestampOID {
			return withEra(moment, moment.Format(clock)), true
		}
		moment = moment.In(zone(t.setting("TimeZone")))
		offset := strings.TrimSuffix(strings.TrimSuffix(moment.Format("-07:00:00"), ":00"), ":00")
		return withEra(moment, moment.Format(clock)+offset), true
	case pgtype.TimeOID:
		return clockOf(bigEndian.Uint64(value)), true
	case pgtype.IntervalOID:
		days, months := int32(bigEndian.Uint32(value[8:])), int32(bigEndian.Uint32(value[12:]))
		return renderInterval(int64(bigEndian.Uint64(value)), days, months), true
	}
	return "", false
}

func infinity(sign int64) string {
	if sign < 0 {
		return "-infinity"
	}
	return "infinity"
}

func withEra(moment time.Time, rest string) string {
	year, era := moment.Year(), ""
	if year <= 0 {
		year, era = 1-year, " BC"
	}
	return fmt.Sprintf("%04d-%02d-%02d%s%s", year, moment.Month(), moment.Day(), rest, era)
}

func clockOf(micros uint64) string {
	seconds := micros / 1e6
	fraction := strings.TrimRight(fmt.Sprintf(".%06d", micros%1e6), ".0")
	return fmt.Sprintf("%02d:%02d:%02d%s", seconds/3600, seconds/60%60, seconds%60, fraction)
}

func renderInterval(micros int64, days, months int32) string {
	if micros == math.MaxInt64 && days == math.MaxInt32 || micros == math.MinInt64 && days == math.MinInt32 {
		return infinity(micros)
	}
	var parts []string
	// A positive part has a sign only after a negative one.
	plus := ""
	add := func(n int32, unit string) {
		if n != 1 {
			unit += "s"
		}
		switch {
		case n < 0:
			parts, plus = append(parts, fmt.Sprint(n, " ", unit)), "+"
		case n > 0:
			parts, plus = append(parts, fmt.Sprint(plus, n, " ", unit)), ""
		}
	}
	add(months/12, "year")
	add(months%12, "mon")
	add(days, "day")
	switch {
	case micros < 0:
		parts = append(parts, "-"+clockOf(uint64(-micros)))
	case micros > 0 || len(parts) == 0:
		parts = append(parts, plus+clockOf(uint64(micros)))
	}
	return strings.Join(parts, " ")
}

var (
	// zones holds a *time.Location by its name in PostgreSQL.
	zones sync.Map
	// posixZone matches such as UTC+3 or <+05:30>-05:30, which count westwards.
	posixZone = regexp.MustCompile(`^(?:<[^>]*>|[A-Za-z]*)([+-]?)(\d+)(?::(\d+))?$`)
)

// zone returns UTC for a name that this machine does not know. The text is then still the same moment.
func zone(name string) *time.Location {
	if known, ok := zones.Load(name); ok {
		return known.(*time.Location)
	}
	location, err := time.LoadLocation(name)
	if err != nil {
		location = time.UTC
	}
	if match := posixZone.FindStringSubmatch(name); match != nil {
		hours, _ := strconv.Atoi(match[2])
		minutes, _ := strconv.Atoi(match[3])
		east := -(hours*3600 + minutes*60)
		if match[1] == "-" {
			east = -east
		}
		location = time.FixedZone(name, east)
	}
	zones.Store(name, location)
	return location
}
