"""Methods: frozen settings that turn scaled samples into a map, a head and a link."""
