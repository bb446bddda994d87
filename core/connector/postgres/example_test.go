package postgres_test

import (
	"fmt"
	"log"

	"github.com/weirmq/weir/core/connector/postgres"
)

func Example() {
	sink, err := postgres.New(postgres.Config{
		URL:      "postgres://weir@db.example:5432/iot",
		Password: "secret",
		// For a topic such as site/7/temp, with a payload such as 21.5.
		SQL: "INSERT INTO readings (time, site, celsius) VALUES (@time, @level2, @text::float8)",
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(sink.Describe())
	// Output: postgres postgres://db.example:5432/iot
}
