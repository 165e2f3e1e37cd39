package route

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/sqltext"
	"github.com/tenantmig/tenantmig/internal/wire"
)

// kind is what a text's first word says of it. That chooses how it is sent, and isolation does not rest on it.
type kind uint8

const (
	// dml reads or writes rows. Only such a statement is prepared.
	dml kind = iota
	// inert changes no table, and runs no code.
	inert
	// opaque may do anything.
	opaque
	// script is several commands.
	script
)

func kindOf(sql string) kind {
	if strings.Contains(strings.TrimRight(sql, "; \t\r\n"), ";") {
		if commands, _ := sqltext.Split(sql); len(commands) > 1 {
			return script
		}
	}
	first, _ := sqltext.NewScanner(sql).Next()
	switch {
	case first.IsAny("SELECT", "INSERT", "UPDATE", "DELETE", "WITH", "MERGE", "VALUES", "TABLE", "("):
		return dml
	case sql == "", first.IsAny("SET", "SHOW", "SAVEPOINT", "RELEASE", "ROLLBACK", "LOCK", "NOTIFY"):
		return inert
	}
	return opaque
}

// call is one of the user's statements on its way to the server.
type call struct {
	sql  string
	args []any
	kind kind
	// wantsRows is set unless only the command's tag is read.
	wantsRows bool
	// unprepared is set if the caller asked for that.
	unprepared   bool
	formats      pgx.QueryResultFormats
	formatsByOID pgx.QueryResultFormatsByOID

	statement *statement
	binding   wire.Binding
	fields    []pgconn.FieldDescription
	// step is that of its Execute.
	step wire.Step
}

// newCall takes pgx's options off the arguments, and screens the text.
func (l *lease) newCall(ctx context.Context, sql string, args []any) (*call, error) {
	c := &call{sql: sql, args: args}
	rewriter := c.takeOptions()
	if rewriter != nil {
		var err error
		if c.sql, c.args, err = rewriter.RewriteQuery(ctx, l.conn.Conn, sql, c.args); err != nil {
			return nil, fmt.Errorf("rewrite query failed: %w", err)
		}
	}
	if text, ok := l.named[c.sql]; ok {
		c.sql = text
	} else if text, ok := l.backend.baseline.Named[c.sql]; ok {
		c.sql = text
	}
	l.noteCalls(c.sql)
	if c.statement = l.visitor.statements[c.sql]; c.statement != nil {
		return c, nil // it was screened before it was prepared
	}
	if c.kind = kindOf(c.sql); c.kind == dml {
		return c, nil
	}
	return c, l.screen(c.sql)
}

func (c *call) takeOptions() (rewriter pgx.QueryRewriter) {
	for ; len(c.args) > 0; c.args = c.args[1:] {
		switch option := c.args[0].(type) {
		case pgx.QueryExecMode:
			c.unprepared = option != pgx.QueryExecModeCacheStatement
		case pgx.QueryResultFormats:
			c.formats = option
		case pgx.QueryResultFormatsByOID:
			c.formatsByOID = option
		case pgx.QueryRewriter:
			rewriter = option
		default:
			return rewriter
		}
	}
	return rewriter
}

// needsTypes reports whether the statement has to be described before it is sent.
func (c *call) needsTypes() bool {
	for _, arg := range c.args {
		if _, isText := arg.(string); !isText && arg != nil {
			return true
		}
	}
	return c.wantsRows
}

// bindText binds the arguments of a call that needs no types.
func (c *call) bindText() {
	c.binding = wire.Binding{Values: make([][]byte, len(c.args))}
	for i, arg := range c.args {
		if text, ok := arg.(string); ok {
			c.binding.Values[i] = append([]byte{}, text...)
		}
	}
}

// bind encodes the arguments, and chooses the result's formats, for the call's statement.
func (c *call) bind() (err error) {
	s := c.statement
	if c.binding, err = s.types.Encode(s.params, c.args); err != nil {
		return err
	}
	c.fields, c.binding.ResultFormats = s.fields, s.formats
	if c.formats == nil && c.formatsByOID == nil {
		return nil
	}
	if n := len(c.formats); n > 1 && n != len(s.fields) {
		return fmt.Errorf("got %d result formats for %d columns", n, len(s.fields))
	}
	c.fields, c.binding.ResultFormats = withFormats(s.fields, func(i int) int16 {
		switch {
		case c.formatsByOID != nil:
			return c.formatsByOID[s.fields[i].DataTypeOID]
		case len(c.formats) == 0:
			return pgx.TextFormatCode
		}
		return c.formats[i%len(c.formats)]
	})
	return nil
}

func withFormats(
	fields []pgconn.FieldDescription, formatOf func(i int) int16,
) ([]pgconn.FieldDescription, []int16) {
	formatted, formats := make([]pgconn.FieldDescription, len(fields)), make([]int16, len(fields))
	for i, field := range fields {
		field.Format = formatOf(i)
		formatted[i], formats[i] = field, field.Format
	}
	return formatted, formats
}
