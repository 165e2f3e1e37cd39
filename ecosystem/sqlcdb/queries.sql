-- name: CreateTicket :one
INSERT INTO tickets (id, title, stage, history, opened_at) VALUES ($1, $2, $3, $4, $5) RETURNING *;

-- name: GetTicket :one
SELECT * FROM tickets WHERE id = $1;

-- name: ListTickets :many
SELECT * FROM tickets WHERE stage = ANY (@stages::stage[]) ORDER BY id;

-- name: AdvanceTickets :batchexec
UPDATE tickets SET history = history || stage, stage = $2 WHERE id = $1;

-- name: ImportTickets :copyfrom
INSERT INTO tickets (id, title, stage, history, opened_at) VALUES ($1, $2, $3, $4, $5);
