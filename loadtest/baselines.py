"""What a worker is compared with: `python -m loadtest.baselines KIND BROKER IN OUT …`."""

import asyncio
import json
import sys

from confluent_kafka import Consumer, Producer, TopicPartition


def _clients(broker, topic, **tuning):
    consumer = Consumer({"bootstrap.servers": broker, "group.id": f"{topic}.bare", **tuning})
    partitions = consumer.list_topics(topic, 30).topics[topic].partitions
    consumer.assign([TopicPartition(topic, partition, 0) for partition in partitions])
    return consumer, {"bootstrap.servers": broker, "enable.idempotence": True}


def copy(broker, source, target):
    """Consume and produce, and nothing else."""
    consumer, config = _clients(broker, source, **{"fetch.queue.backoff.ms": 5})
    producer = Producer(config | {"queue.buffering.max.messages": 2_000_000})
    while True:
        for message in consumer.consume(2_000, 0.05):
            producer.produce(target, message.value(), message.key())
        producer.poll(0)


def echo(broker, source, target):
    """The same, one record at a time, as soon as it can."""
    quick = {"socket.nagle.disable": True}
    consumer, config = _clients(broker, source, **quick, **{"fetch.wait.max.ms": 100})
    producer = Producer(config | quick | {"linger.ms": 0})
    while True:
        if (message := consumer.poll(1)) and not message.error():
            producer.produce(target, message.value(), partition=0)
        producer.poll(0)


def agent(broker, source, target, folder):
    """Faust as it comes, with one write to a RocksDB table and one send for each event."""
    import faust

    async def main():
        app = faust.App(
            f"{source}.faust",
            broker=f"kafka://{broker}",
            store="rocksdb://",
            datadir=folder,
            topic_partitions=4,
            web_enabled=False,
        )
        table = app.Table("counts", default=int)
        output = app.topic(target, value_serializer="raw")

        @app.agent(app.topic(source, key_serializer="raw", value_serializer="raw"))
        async def count(stream):
            async for key, value in stream.items():
                table[key.decode()] = json.loads(value)["ts"]
                await output.send(key=key, value=value)

        await app.start()
        await asyncio.Event().wait()

    asyncio.run(main())


if __name__ == "__main__":
    {"copy": copy, "echo": echo, "agent": agent}[sys.argv[1]](*sys.argv[2:])
