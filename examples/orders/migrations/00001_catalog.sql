-- +goose Up
CREATE TABLE products (
    sku   text PRIMARY KEY,
    name  text NOT NULL,
    cents integer NOT NULL CHECK (cents > 0)
);
INSERT INTO products VALUES ('tea', 'Green tea', 350), ('pot', 'Teapot', 2400);

-- +goose Down
DROP TABLE products;
