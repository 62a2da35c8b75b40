import pytest
from confluent_kafka.admin import AdminClient, NewTopic


@pytest.fixture
def admin(apache_kafka):
    return AdminClient({"bootstrap.servers": apache_kafka.address, "log_level": 0})


@pytest.fixture
def create_topic(admin, on_apache):
    """Make a topic under the deployment's name, and return what it is called."""

    def create(suffix, partitions=1, **config):
        name = on_apache.topic(suffix)
        settings = {key.replace("_", "."): str(value) for key, value in config.items()}
        admin.create_topics([NewTopic(name, partitions, config=settings)])[name].result()
        return name

    return create
