package rehearse

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/engine"
	"github.com/tenantmig/tenantmig/internal/source"
	"github.com/tenantmig/tenantmig/internal/sqlstate"
)

// The kinds of finding that no file can waive.
const (
	Fails        = "fails"
	NotRehearsed = "not-rehearsed"
)

// Finding is something that a file was seen to do.
type Finding struct {
	File    *source.File
	Kind    string
	Error   bool
	Message string
	// Advice marks what is less than a warning, and fails no check.
	Advice bool
	// Fatal marks the finding at which the rehearsal had to end.
	Fatal bool
}

type report struct{ findings []Finding }

// warn records a warning, unless the file waives its kind.
func (r *report) warn(f *source.File, kind, format string, args ...any) {
	r.add(Finding{File: f, Kind: kind, Message: fmt.Sprintf(format, args...)})
}

// fail records an error, unless the file waives its kind.
func (r *report) fail(f *source.File, kind, format string, args ...any) {
	r.add(Finding{File: f, Kind: kind, Error: true, Message: fmt.Sprintf(format, args...)})
}

// advise records advice, unless the file waives its kind.
func (r *report) advise(f *source.File, kind, format string, args ...any) {
	r.add(Finding{File: f, Kind: kind, Advice: true, Message: fmt.Sprintf(format, args...)})
}

func (r *report) add(finding Finding) {
	if !slices.Contains(finding.File.Allowed, finding.Kind) {
		r.findings = append(r.findings, finding)
	}
}

var errEnded = errors.New("the rehearsal cannot go on")

// end records a file's own failure and returns errEnded. It returns any other error as it is.
func (r *report) end(f *source.File, kind, lead string, err error) error {
	if filesFailure(err) == nil {
		return err
	}
	r.findings = append(r.findings, Finding{File: f, Kind: kind, Error: true, Fatal: true, Message: lead + err.Error()})
	return errEnded
}

// filesFailure returns the failure in err if a file is to blame for it, or nil.
func filesFailure(err error) *engine.Failure {
	failure, ok := errors.AsType[*engine.Failure](err)
	if !ok || failure.Transient && !sqlstate.Is(err, sqlstate.LockNotAvailable) {
		return nil
	}
	return failure
}
