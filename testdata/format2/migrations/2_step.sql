-- +goose NO TRANSACTION
-- +goose Up
INSERT INTO applied VALUES (2);
CREATE UNIQUE INDEX CONCURRENTLY writes_token ON writes (token);
