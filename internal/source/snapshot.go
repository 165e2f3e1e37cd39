package source

import (
	"fmt"
	"strings"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

const (
	// SnapshotName is the snapshot's file among the common migrations. goose skips it.
	SnapshotName = "snapshot.sql"
	// SchemaPlaceholder stands for the tenant's schema in a snapshot.
	SchemaPlaceholder = "__tenantmig_schema__"

	snapshotFormat = 1
	snapshotHeader = "-- tenantmig snapshot: format %d, version %d, files %s body %s\n"
)

// FormatSnapshot writes the snapshot file that stands in for the covered files.
// body is SQL that names the schema as SchemaPlaceholder.
func FormatSnapshot(covered []*File, body string) string {
	body = "-- Written by `tenantmig snapshot`. Do not edit.\n\n" + body
	version := covered[len(covered)-1].Version
	return fmt.Sprintf(snapshotHeader, snapshotFormat, version, coverage(covered), checksum(body)) + body
}

func coverage(files []*File) string {
	var b strings.Builder
	for _, f := range files {
		fmt.Fprintln(&b, f.Version, f.Checksum)
	}
	return digest(b.String())
}

// UpTo returns the leading common files with a version of at most version.
func (p *Plan) UpTo(version int64) []*File {
	files := p.tracks[Common]
	for i, f := range files {
		if f.Version > version {
			return files[:i:i]
		}
	}
	return files
}

// WithSnapshot returns the plan with the given snapshot text in place of its own.
func (p *Plan) WithSnapshot(text string) (*Plan, error) {
	snapshot, err := parseSnapshot(text, p)
	next := *p
	next.snapshot = snapshot
	return &next, err
}

func parseSnapshot(text string, plan *Plan) (*File, error) {
	const remedy = "delete it, or write it again with `tenantmig snapshot`"
	header, body, _ := strings.Cut(text, "\n")
	var format int
	var files, sum string
	f := &File{Name: SnapshotName}
	_, err := fmt.Sscanf(header+"\n", snapshotHeader, &format, &f.Version, &files, &sum)
	f.Covers = plan.UpTo(f.Version)
	switch {
	case format > snapshotFormat:
		return nil, faultf(f.Name, 1, "a newer tenantmig wrote it; upgrade, or %s", remedy)
	case err != nil:
		return nil, faultf(f.Name, 1, "this name is kept for snapshots, and the file is not one; %s", remedy)
	case sum != checksum(body):
		return nil, faultf(f.Name, 0, "it was edited after it was verified; %s", remedy)
	case len(f.Covers) == 0 || files != coverage(f.Covers):
		return nil, faultf(f.Name, 0, "the files up to version %d have changed since it was written; %s",
			f.Version, remedy)
	}
	commands, err := sqltext.Split(body)
	if err != nil {
		return nil, faultf(f.Name, 0, "%v; %s", err, remedy)
	}
	var step Step
	line := 2 // the body starts after the header
	counted := 0
	for i, c := range commands {
		line += strings.Count(body[counted:c.Offset], "\n")
		counted = c.Offset
		step.Commands = append(step.Commands, Command{SQL: c.Text, Line: line, Number: i + 1, Statement: i})
		f.Up.Statements = append(f.Up.Statements, c.Text)
	}
	f.Up.Steps = []Step{step}
	for _, covered := range f.Covers {
		f.Up.Extensions = append(f.Up.Extensions, covered.Up.Extensions...)
		f.Timeout = max(f.Timeout, covered.Timeout)
	}
	// A failure counts against the tenant's next file, which is the first.
	f.Key = f.Covers[0].Key
	return f, nil
}
