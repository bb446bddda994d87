package httpsink_test

import (
	"fmt"
	"log"

	"github.com/weirmq/weir/core/connector/httpsink"
)

func Example() {
	sink, err := httpsink.New(httpsink.Config{
		URL:     "https://ingest.example/v1/events?key=secret",
		Headers: map[string]string{"Authorization": "Bearer secret"},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(sink.Describe())
	// Output: http https://ingest.example
}
