// Package flyway converts Flyway's files to goose's, and reads its history table.
package flyway

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/tenantmig/tenantmig/internal/source"
)

// HistoryTable is Flyway's default.
const HistoryTable = "flyway_schema_history"

// normalize spells a version so that equal ones are equal text: 01_2.0 is 1.2.
func normalize(version string) string {
	parts := strings.FieldsFunc(version, func(r rune) bool { return r == '.' || r == '_' })
	for i, part := range parts {
		parts[i] = cmp.Or(strings.TrimLeft(part, "0"), "0")
	}
	for len(parts) > 1 && parts[len(parts)-1] == "0" {
		parts = parts[:len(parts)-1]
	}
	return strings.Join(parts, ".")
}

// compareVersions orders normalized versions part by part, as numbers of any size.
func compareVersions(a, b string) int {
	return slices.CompareFunc(strings.Split(a, "."), strings.Split(b, "."), func(x, y string) int {
		return cmp.Or(cmp.Compare(len(x), len(y)), cmp.Compare(x, y))
	})
}

// HistoryQuery selects the rows that Applied takes.
func HistoryQuery(table string) string {
	return "SELECT version, type, script, checksum, success FROM " + table + " ORDER BY installed_rank"
}

// Applied returns the versions of those imported files that a Flyway history has applied.
func Applied(rows [][]string, files []*source.File) ([]int64, error) {
	applied := map[string]bool{}
	repeatables := map[string]string{}
	baseline := ""
	for _, row := range rows {
		version, kind, script, checksum, success := normalize(row[0]), row[1], row[2], row[3], row[4] == "t"
		switch {
		case !success:
			return nil, fmt.Errorf("%q failed; finish it and run `flyway repair` first", script)
		case kind == "SCHEMA", kind == "DELETE":
			// DELETE records that the file is gone, not that its work is.
		case version == "":
			repeatables[script] = "r " + checksum
		case strings.HasSuffix(kind, "BASELINE"):
			baseline = version
		default:
			applied[version] = !strings.HasPrefix(kind, "UNDO")
		}
	}
	checksums := map[string]bool{}
	for _, checksum := range repeatables {
		checksums[checksum] = true
	}
	var versions []int64
	for i, f := range files {
		version := normalize(f.Flyway)
		inBaseline := baseline != "" && compareVersions(version, baseline) <= 0
		switch {
		case f.Flyway == "":
			continue
		case strings.HasPrefix(f.Flyway, "r "):
			// Flyway would run it again after any change, so in doubt it is left to run.
			if checksums[f.Flyway] && len(versions) == i {
				versions = append(versions, f.Version)
			}
		case applied[version] || inBaseline:
			versions = append(versions, f.Version)
		}
		delete(applied, version)
	}
	for version, is := range applied {
		if is {
			return nil, fmt.Errorf("no file has `-- +tenantmig flyway %s`; "+
				"convert the files with `tenantmig import flyway`, and add that line to any written by hand", version)
		}
	}
	if baseline != "" && !slices.ContainsFunc(files, func(f *source.File) bool { return f.Flyway != "" }) {
		return nil, fmt.Errorf("it has the baseline %s, but no file was imported from Flyway; "+
			"run `tenantmig import flyway` first", baseline)
	}
	return versions, nil
}
