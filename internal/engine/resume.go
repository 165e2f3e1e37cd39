package engine

import (
	"context"
	"fmt"
	"slices"

	"github.com/tenantmig/tenantmig/internal/source"
)

// resumePoint returns where the job starts. It refuses unless going on from
// there provably repeats nothing and misses nothing.
func (r *run) resumePoint() (progress, error) {
	p := r.History.progress[r.File.Track]
	if !p.hasEffect() {
		return progress{Version: r.File.Version, Down: r.Down}, nil
	}
	if p.Version != r.File.Version || p.Down != r.Down {
		const why = "version %d was left half applied, and has to be finished with its own file first"
		return p, &inDoubtError{why: fmt.Sprintf(why, p.Version)}
	}
	steps := r.Script().Steps
	startsAlike := p.Done <= len(steps) && source.Digest(steps[:p.Done]) == p.Digest
	if !startsAlike || !r.Script().NoTransaction {
		return p, &inDoubtError{why: "the file has changed in the part that already ran"}
	}
	if p.Done == len(steps) {
		return p, nil
	}
	next := steps[p.Done]
	repeatable := next.Kind == source.Index || next.Kind == source.Repeatable
	if p.Started != "" && (!repeatable || p.Started != next.Chain(p.Digest)) {
		return p, &inDoubtError{step: &next, why: "it was started outside a transaction and did not report success, " +
			"so part of it may have taken effect"}
	}
	stateLost := slices.ContainsFunc(steps[:p.Done], func(s source.Step) bool { return s.LeavesState })
	if stateLost && !p.Vouched {
		return p, &inDoubtError{step: &next, why: "it may need temporary objects or settings " +
			"that earlier statements left in a session that has ended"}
	}
	return p, nil
}

// inDoubtError is a half-applied file that a person must look at.
type inDoubtError struct {
	step *source.Step
	why  string
}

func (d *inDoubtError) Error() string {
	if d.step == nil {
		return d.why + "; inspect the schema, then name the statement to go on from: `tenantmig retry TENANT --at N`"
	}
	return fmt.Sprintf("%s; inspect the schema, then run it with `tenantmig retry TENANT --at %d`, "+
		"or skip it with `--at %d`", d.why, d.step.Number(), numberAfter(*d.step))
}

// numberAfter returns the number of the statement that follows a step.
func numberAfter(step source.Step) int {
	return step.Number() + max(1, len(step.Commands))
}

// ResumeAt records an operator's word that a NO TRANSACTION file is to go on
// at the given statement.
func (s *Session) ResumeAt(ctx context.Context, job Job, number int) error {
	steps := job.Script().Steps
	last := steps[len(steps)-1]
	done := slices.IndexFunc(steps, func(s source.Step) bool { return s.Number() == number })
	if number == numberAfter(last) {
		done = len(steps)
	}
	midTransaction := number > 1 && !job.Script().NoTransaction
	if done < 0 || midTransaction {
		return fmt.Errorf("%s has no statement %d that starts outside a transaction", job.File.Name, number)
	}
	p := progress{
		Version: job.File.Version,
		Down:    job.Down,
		Done:    done,
		Digest:  source.Digest(steps[:done]),
		Vouched: true,
	}
	_, err := s.Send(ctx, p.statement(job.Schema, job.File.Track))
	return err
}
