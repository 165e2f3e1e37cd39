package source

import (
	"regexp"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

var (
	catchesDenial  = regexp.MustCompile(`(?i)\bwhen\s+(others|insufficient_privilege)\b`)
	definesRoutine = regexp.MustCompile(
		`(?i)^create\s+(?:or\s+replace\s+)?(?:function|procedure)\s+(?:[^\s(]+\.)?"?([^\s("]+)`)
)

// markSwallowers sets Command.Swallows in the files of one track, which are in order.
func markSwallowers(files []*File) {
	var routines []string
	for _, f := range files {
		for _, step := range slices.Concat(f.Up.Steps, f.Down.Steps) {
			for i := range step.Commands {
				c := &step.Commands[i]
				if c.Inert {
					continue
				}
				called := func(name string) bool { return sqltext.Mentions(c.SQL, name) }
				swallows := mayCatch(c.SQL) || slices.ContainsFunc(routines, called)
				if defined := definesRoutine.FindStringSubmatch(c.SQL); defined == nil {
					c.Swallows = swallows
				} else if swallows {
					routines = append(routines, defined[1])
				}
			}
		}
	}
}

func mayCatch(sql string) bool {
	isSeed := len(sql) > 6 && strings.EqualFold(sql[:6], "INSERT")
	return !isSeed && catchesDenial.MatchString(sql)
}
