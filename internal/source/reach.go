package source

import (
	"regexp"
	"slices"
	"strings"
)

// Reach is what the text of some files shows of the things that they read while they run. A function,
// view, default or trigger counts only once a command that runs has named it, or its table.
type Reach struct {
	// Database is the first file that may read the database's name, or "".
	Database string
	// Settings are those that the files may read by name, in lower case.
	Settings []string
	// AnySetting is set if a file may read a setting that its text does not name.
	AnySetting bool
	// Qualified is set if a file may read a table that it names with a schema.
	Qualified bool

	file  string
	words map[string]bool
	// waiting holds the definitions that nothing has named yet. A routine's name ends in "(".
	waiting map[string][]string
}

const objectName = `(?:[^\s(]+\.)?"?([^\s("]+)`

// These read text in lower case.
var (
	anyWord    = regexp.MustCompile(`[\pL_][\pL\d_]*`)
	wordOrCall = regexp.MustCompile(`([\pL_][\pL\d_]*)(?:"?\s*(\())?`)
	isNew      = regexp.MustCompile(`^create\s+(?:table|view)\b`)
	definition = regexp.MustCompile(`(?s)^(?:create|alter)\s+(?:(?:or|replace|unlogged|constraint|recursive)\s+)*` +
		`(?:trigger\s.*?\son|function|procedure|view|domain|table)\s+(?:(?:if|not|exists|only)\s+)*` + objectName)
	runsAtOnce = regexp.MustCompile(`(?s)^(?:create|alter)\s+(?:unlogged\s+)?table\s.*` +
		`\b(?:as[\s(]+(?:select|with|values|table|execute)|for\s+values|rename)\b`)
	readsNothing = regexp.MustCompile(
		`^(?:grant|revoke|comment|drop|(?:create|alter)\s+(?:policy|index|unique\s+index))\b`)
	// noRead finds a foreign key's target, and the test by which a query of information_schema keeps to its database.
	noRead = regexp.MustCompile(`\breferences\s+[^\s(,;]+|_catalog\s*=\s*(?:current_database\(\)|current_catalog)`)

	readsDatabase  = regexp.MustCompile(`\bcurrent_(?:database|catalog)\b`)
	readsSetting   = regexp.MustCompile(`\bcurrent_setting"?\s*\(\s*(?:'+([\w.]+)'+(?:::text)?\s*[,)])?`)
	readsQualified = regexp.MustCompile(`\b(?:from|join|as\s+table)\s+"?(\w+)"?\.`)
)

// settingsBehind lists the settings that decide what a word means, and that a rehearsal cannot vary.
var settingsBehind = map[string][]string{
	"money":        {"lc_monetary"},
	"to_char":      {"lc_monetary", "lc_numeric", "lc_time"},
	"to_number":    {"lc_monetary", "lc_numeric"},
	"to_date":      {"lc_time"},
	"to_timestamp": {"lc_time"},
}

// NewReach starts from the definitions of the functions and views that are there before the files, by name.
func NewReach(definitions map[string][]string) *Reach {
	r := &Reach{words: map[string]bool{}, waiting: map[string][]string{}}
	for name, texts := range definitions {
		for _, text := range texts {
			r.define(strings.ToLower(name), strings.ToLower(text))
		}
	}
	return r
}

// Add reads the Up of each file.
func (r *Reach) Add(files ...*File) *Reach {
	for _, f := range files {
		r.file = f.Name
		r.AnySetting = r.AnySetting || f.Up.IsGo()
		for _, step := range f.Up.Steps {
			for _, command := range step.Commands {
				r.command(strings.ToLower(command.SQL))
			}
		}
	}
	return r
}

// Names reports whether what runs has the name in it.
func (r *Reach) Names(name string) bool {
	unseen := func(word string) bool { return !r.words[word] }
	return !slices.ContainsFunc(anyWord.FindAllString(strings.ToLower(name), -1), unseen)
}

func (r *Reach) command(sql string) {
	if readsNothing.MatchString(sql) {
		return
	}
	if match := definition.FindStringSubmatch(sql); match != nil && !runsAtOnce.MatchString(sql) {
		r.define(match[1], sql)
		return
	}
	r.run(sql)
}

func (r *Reach) define(name, sql string) {
	name = anyWord.FindString(name)
	if definesRoutine.MatchString(sql) {
		name += "("
	}
	if name == "" || r.words[name] && !isNew.MatchString(sql) {
		r.run(sql)
		return
	}
	r.waiting[name] = append(r.waiting[name], sql)
}

func (r *Reach) run(sql string) {
	sql = noRead.ReplaceAllString(sql, "")
	if r.Database == "" && readsDatabase.MatchString(sql) {
		r.Database = r.file
	}
	for _, match := range readsSetting.FindAllStringSubmatch(sql, -1) {
		if match[1] == "" {
			r.AnySetting = true
		} else {
			r.addSettings(match[1])
		}
	}
	for _, match := range readsQualified.FindAllStringSubmatch(sql, -1) {
		r.Qualified = r.Qualified || match[1] != "pg_catalog" && match[1] != "information_schema"
	}
	for _, match := range wordOrCall.FindAllStringSubmatch(sql, -1) {
		r.name(match[1])
		if match[2] != "" {
			r.name(match[1] + "(")
		}
	}
}

func (r *Reach) name(word string) {
	r.words[word] = true
	r.AnySetting = r.AnySetting || word == "pg_settings"
	r.addSettings(settingsBehind[word]...)
	definitions := r.waiting[word]
	delete(r.waiting, word)
	for _, sql := range definitions {
		r.run(sql)
	}
}

func (r *Reach) addSettings(names ...string) {
	for _, name := range names {
		if !slices.Contains(r.Settings, name) {
			r.Settings = append(r.Settings, name)
		}
	}
}
