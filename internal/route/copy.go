package route

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tenantmig/tenantmig/internal/sqltext"
)

// CopyFrom bulk-loads rows in a transaction of its own.
func (h Handle) CopyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (n int64, err error) {
	err = h.start(ctx, func(l *lease) error {
		if err := l.begin(ctx, "BEGIN"); err != nil {
			return err
		}
		if n, err = l.copyFrom(ctx, table, columns, source); err != nil {
			return err
		}
		return l.end(ctx, l.conn.PgConn().Exec(ctx, "COMMIT").Close())
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}

func (t *tx) CopyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (int64, error) {
	if err := t.usable(ctx); err != nil {
		return 0, err
	}
	n, err := t.lease.copyFrom(ctx, table, columns, source)
	return n, t.lease.explain(ctx, err)
}

// copyFrom goes through a temporary table for shared tables: COPY FROM does not work under row-level security.
func (l *lease) copyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (int64, error) {
	l.chargeFor("")
	l.noteCalls("")
	if l.target.Admit == "" {
		return l.copyInto(ctx, table, columns, source)
	}
	conn, list := l.conn.PgConn(), sqltext.Path(columns...)
	create := "CREATE TEMP TABLE tenantmig_copy AS SELECT " + list + " FROM " + table.Sanitize() + " WITH NO DATA"
	if err := conn.Exec(ctx, create).Close(); err != nil {
		return 0, err
	}
	if _, err := l.copyInto(ctx, pgx.Identifier{"pg_temp", "tenantmig_copy"}, columns, source); err != nil {
		return 0, err
	}
	insert := "INSERT INTO " + table.Sanitize() + " (" + list + ") OVERRIDING SYSTEM VALUE TABLE pg_temp.tenantmig_copy"
	results, err := conn.Exec(ctx, insert+"; DROP TABLE pg_temp.tenantmig_copy").ReadAll()
	if err != nil {
		return 0, err
	}
	return results[0].CommandTag.RowsAffected(), nil
}

// copyInto leaves the work to pgx, unless a column has a type that pgx could not write in binary.
func (l *lease) copyInto(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (int64, error) {
	list := sqltext.Path(columns...)
	described, err := l.describeOnly(ctx, "SELECT "+list+" FROM "+table.Sanitize())
	if err != nil {
		return 0, fmt.Errorf("statement description failed: %w", err)
	}
	needsText := func(field pgconn.FieldDescription) bool { return described.types.HasParts(field.DataTypeOID) }
	if !slices.ContainsFunc(described.fields, needsText) {
		return l.conn.CopyFrom(ctx, table, columns, source)
	}
	tracer, traced := l.backend.tracer.(pgx.CopyFromTracer)
	if traced {
		data := pgx.TraceCopyFromStartData{TableName: table, ColumnNames: columns}
		ctx = tracer.TraceCopyFromStart(ctx, l.conn.Conn, data)
	}
	reader, writer := io.Pipe()
	written := make(chan struct{})
	go func() {
		defer close(written)
		_ = writer.CloseWithError(writeCopyText(writer, described, source))
	}()
	tag, err := l.conn.PgConn().CopyFrom(ctx, reader, "COPY "+table.Sanitize()+" ("+list+") FROM STDIN")
	_ = reader.Close()
	<-written
	if traced {
		tracer.TraceCopyFromEnd(ctx, l.conn.Conn, pgx.TraceCopyFromEndData{CommandTag: tag, Err: err})
	}
	return tag.RowsAffected(), err
}

var copyEscapes = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`, "\r", `\r`)

func writeCopyText(w io.Writer, columns *statement, source pgx.CopyFromSource) error {
	out := bufio.NewWriterSize(w, 64<<10)
	cells := make([]string, len(columns.fields))
	for source.Next() {
		values, err := source.Values()
		if err != nil {
			return err
		}
		if len(values) != len(cells) {
			return fmt.Errorf("expected %d values, got %d values", len(cells), len(values))
		}
		for i, value := range values {
			text, err := columns.types.EncodeText(columns.fields[i].DataTypeOID, value, []byte{})
			if err != nil {
				return err
			}
			if cells[i] = copyEscapes.Replace(string(text)); text == nil {
				cells[i] = `\N`
			}
		}
		if _, err := out.WriteString(strings.Join(cells, "\t") + "\n"); err != nil {
			return err
		}
	}
	if err := source.Err(); err != nil {
		return err
	}
	return out.Flush()
}
