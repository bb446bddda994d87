package tls

// BuffersFound lets a test check that the fields of tls.Conn were found, or act as if they were not.
var BuffersFound = &buffersFound
