-- +goose Up
CREATE TABLE visits (id serial PRIMARY KEY);

-- +goose Down
DROP TABLE visits;
