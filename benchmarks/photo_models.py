"""Compares the pretrained models on Flickr8k's dev photos, and finds each one's line for a weak match."""

import argparse
import os
import re
import zipfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from rdcmh_jax.model.pretrained import pretrained_model

# A photo is right for a query if its captions have all the key's words. The translations are a model's.
PHRASES = {
    "black dog water": "a black dog in the water|ein schwarzer Hund im Wasser|un perro negro en el agua|"
    "un chien noir dans l'eau|чёрная собака в воде|水の中の黒い犬|水里的一只黑狗",
    "swing": "a child on a swing|ein Kind auf einer Schaukel|un niño en un columpio|"
    "un enfant sur une balançoire|ребёнок на качелях|ブランコに乗る子供|荡秋千的孩子",
    "climbing rock": "someone climbing a rock|jemand klettert einen Felsen hinauf|alguien escalando una roca|"
    "quelqu'un escalade un rocher|человек взбирается на скалу|岩を登る人|正在攀岩的人",
    "bench": "people sitting on a bench|Leute sitzen auf einer Bank|gente sentada en un banco|"
    "des gens assis sur un banc|люди сидят на скамейке|ベンチに座っている人々|坐在长椅上的人们",
    "dog ball mouth": "a dog with a ball in its mouth|ein Hund mit einem Ball im Maul|"
    "un perro con una pelota en la boca|un chien avec une balle dans la gueule|собака с мячом в зубах|"
    "ボールをくわえた犬|嘴里叼着球的狗",
    "sunglasses": "someone wearing sunglasses|jemand mit Sonnenbrille|alguien con gafas de sol|"
    "quelqu'un avec des lunettes de soleil|человек в солнечных очках|サングラスをかけた人|戴墨镜的人",
    "girl pink": "a girl dressed in pink|ein rosa gekleidetes Mädchen|una niña vestida de rosa|"
    "une fille habillée en rose|девочка в розовом|ピンクの服を着た女の子|穿粉色衣服的女孩",
    "crowd": "a crowd of people|eine Menschenmenge|una multitud de gente|une foule de gens|толпа людей|"
    "大勢の人混み|拥挤的人群",
}
LANGUAGES = ("English", "German", "Spanish", "French", "Russian", "Japanese", "Chinese")
# Everyday searches. Each counts as present or absent by the captions of the photos.
THINGS = """airplane baby banana baseball basketball bench bicycle bird boat bridge cake camera car castle cat
    church coffee computer cow crowd dog elephant fireworks flowers football forest fountain giraffe grass
    guitar hat horse kitchen laptop lighthouse lion motorcycle mountain mushroom ocean penguin piano pizza
    pool rainbow receipt river rock sand sandwich screenshot skateboard snow soccer spider street sunglasses
    surfer sushi swing tennis tiger tractor train tree umbrella volcano waterfall wedding zebra"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=int, default=400, help="at most 1000")
    parser.add_argument("--models", nargs="+", default=("siglip2", "siglip"))
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("RDCMH_DATA_DIR", "."), "flickr8k"))
    args = parser.parse_args()
    names = (args.data / "Flickr_8k.devImages.txt").read_text().split()[: args.photos]
    captions = defaultdict(list)
    for name, caption in re.findall(r"(\S+)#\d\s(.*)", (args.data / "Flickr8k.token.txt").read_text()):
        captions[name].append(caption.strip(" ."))
    counts = [
        Counter(word for caption in captions[name] for word in set(caption.lower().split())) for name in names
    ]
    with zipfile.ZipFile(args.data / "images.zip") as archive:
        files = [archive.read(f"images/{name}") for name in names]
    mentions = {thing: max(count[thing] + count[f"{thing}s"] for count in counts) for thing in THINGS.split()}
    present, absent = np.array(list(mentions.values())) > 1, np.array(list(mentions.values())) == 0

    for name in args.models:
        model = pretrained_model(name)
        photos = model.outputs("image", files)
        scores = model.outputs("text", [captions[each][0] for each in names]) @ photos.T
        ranks = (scores > scores.diagonal()[:, None]).sum(axis=1)
        print(f"{name}: R@1 {np.mean(ranks < 1):.3f}, R@10 {np.mean(ranks < 10):.3f}")

        queries = [query for phrases in PHRASES.values() for query in phrases.split("|")]
        best = np.argsort(-model.outputs("text", queries) @ photos.T)[:, :5].reshape(len(PHRASES), -1, 5)
        right = [np.array([set(key.split()) <= count.keys() for count in counts]) for key in PHRASES]
        precision = np.mean([mask[found] for mask, found in zip(right, best, strict=True)], axis=(0, 2))
        print("  Precision at 5:", *(f"{x} {p:.2f}" for x, p in zip(LANGUAGES, precision, strict=True)))

        words = (model.outputs("text", list(mentions)) @ photos.T).max(axis=1)
        print(
            f"  Called weak, of {absent.sum()} absent things, {present.sum()} present ones and the captions:"
        )
        for line in np.arange(0.03, 0.125, 0.005):
            shares = [np.mean(each < line) for each in (words[absent], words[present], scores.max(axis=1))]
            print(f"    under {line:.3f}:", *(f"{share:.2f}" for share in shares))


if __name__ == "__main__":
    main()
