-- +goose Up
CREATE TABLE applied (v int);
CREATE TABLE writes (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, token text);
INSERT INTO applied VALUES (1);
