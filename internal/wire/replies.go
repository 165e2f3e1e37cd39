package wire

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// receive returns the next reply, or nil once the round trip has ended. After an error it reads to the end.
func (c *Conn) receive() pgproto3.BackendMessage {
	for c.Busy() {
		message, err := c.pg.ReceiveMessage(context.Background())
		if err != nil {
			// pgconn's wrapper calls the error safe to retry, which is true of the read and not of the query.
			if cause := errors.Unwrap(err); cause != nil {
				err = cause
			}
			c.abandon(err)
			break
		}
		switch message := message.(type) {
		case *pgproto3.DataRow, *pgproto3.ParameterDescription:
			return message
		case *pgproto3.ParseComplete, *pgproto3.BindComplete, *pgproto3.CloseComplete,
			*pgproto3.RowDescription, *pgproto3.NoData, *pgproto3.CommandComplete, *pgproto3.EmptyQueryResponse:
			c.done++
			return message
		case *pgproto3.ErrorResponse:
			c.err = pgconn.ErrorResponseToPgError(message)
		case *pgproto3.CopyInResponse:
			c.abandon(errors.New("COPY FROM STDIN needs its rows; use CopyFrom"))
		case *pgproto3.ReadyForQuery:
			c.end()
		}
	}
	return nil
}

// Err returns the error that ended the round trip, if one has.
func (c *Conn) Err() error { return c.err }

// SkipTo reads past the replies up to a step. It fails if the server did not get that far.
func (c *Conn) SkipTo(step Step) error {
	for c.done < step {
		if c.receive() == nil {
			return c.err
		}
	}
	return nil
}

// Finish reads past all that is left.
func (c *Conn) Finish() error {
	for c.Busy() {
		c.receive()
	}
	return c.err
}

// Row reads the next reply to an Execute. That is a row, valid until the next read, or else the command's tag.
func (c *Conn) Row() (values [][]byte, tag pgconn.CommandTag, more bool) {
	switch message := c.receive().(type) {
	case *pgproto3.DataRow:
		return message.Values, tag, true
	case *pgproto3.CommandComplete:
		tag = pgconn.NewCommandTag(string(message.CommandTag))
	}
	return nil, tag, false
}

// Table returns the rows of the Execute at a step, as text.
func (c *Conn) Table(step Step) (table [][]string, err error) {
	if err := c.SkipTo(step - 1); err != nil {
		return nil, err
	}
	for {
		values, _, more := c.Row()
		if !more {
			return table, c.err
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = string(value)
		}
		table = append(table, row)
	}
}

// Description returns the reply to the Describe at a step.
func (c *Conn) Description(step Step) (*pgconn.StatementDescription, error) {
	if err := c.SkipTo(step - 1); err != nil {
		return nil, err
	}
	description := &pgconn.StatementDescription{}
	if params, ok := c.receive().(*pgproto3.ParameterDescription); ok {
		description.ParamOIDs = slices.Clone(params.ParameterOIDs)
	}
	if columns, ok := c.receive().(*pgproto3.RowDescription); ok {
		description.Fields = make([]pgconn.FieldDescription, len(columns.Fields))
		for i, f := range columns.Fields {
			description.Fields[i] = pgconn.FieldDescription{
				Name: string(f.Name), TableOID: f.TableOID, TableAttributeNumber: f.TableAttributeNumber,
				DataTypeOID: f.DataTypeOID, DataTypeSize: f.DataTypeSize, TypeModifier: f.TypeModifier,
			}
		}
	}
	return description, c.err
}
